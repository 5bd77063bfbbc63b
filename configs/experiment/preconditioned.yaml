# @package _global_
# More nonzeros than six layers recover without preconditioning.
network:
  precondition: true
signals:
  k: 100
