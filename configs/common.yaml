# What every verb shares.
out: ???  # the folder to write
