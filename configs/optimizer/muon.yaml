# Muon for hidden weights, and AdamW for the rest.
defaults: [muon_schema]
