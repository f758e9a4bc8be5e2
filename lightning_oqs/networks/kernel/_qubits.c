/* The kernel for systems whose sites all have four outcomes. */
#define QUBITS
#include "_kernel.c"
