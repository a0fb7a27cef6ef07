//! Identities, signatures, sealing and the bundle format of Packmule.
