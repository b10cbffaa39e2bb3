# Muon for hidden weights, and AdamW for the rest.
defaults: [/schema/optimizer/muon@_here_]
