# Independent normal entries, in columns of norm 1.
kind: gaussian
m: 256
n: 512
dtype: float32  # float64, complex64, complex128
condition: null  # the ratio of the largest singular value to the smallest; null leaves them as drawn
