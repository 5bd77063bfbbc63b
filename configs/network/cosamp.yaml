# Compressive sampling matching pursuit.
defaults: [sp, _self_]

name: cosamp
