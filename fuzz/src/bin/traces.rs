//! The testbed's trace files. The testbed is a program and no library, so its source is included.

#![no_main]

#[allow(dead_code)]
#[path = "../../../testbed/src/replay"]
mod replay {
    mod file;
    pub(crate) mod fuzz;
    mod parse;
    mod trace;
}

packmule_fuzz::target!([replay::fuzz::TRACE]);
