"""Everything that crosses ranks. Only this package imports mpi4py or mpi4py-fft."""
