name: htp
layers: 6
