//! The Packmule daemon, its local API and a client for it.
