//! Delay-tolerant routing decisions for Packmule, free of I/O and clocks.
