//! The replicated directory log of Packmule.
