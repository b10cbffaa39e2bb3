# A finder from an installed package, registered under the entry-point group bbtrain.finders.
name: plugin
plugin: null  # the name that it is registered under
settings: {}  # its constructor's arguments, as in '{depth:3}'
