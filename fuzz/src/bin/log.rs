//! A replica that takes in any entries that members can sign, and then reads its whole tree.

#![no_main]

packmule_fuzz::target!([packmule_directory::fuzz::LOG]);
