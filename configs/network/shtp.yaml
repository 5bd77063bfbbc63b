# @package _global_
# Simultaneous HTP: several channels share one support.
defaults: [htp@network, _self_]

network:
  name: shtp
signals:
  channels: 4
