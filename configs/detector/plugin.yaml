# A finder from an installed package, registered under the entry-point group bbtrain.finders.
defaults: [/schema/detector/plugin@_here_]
