//! Tap devices: interfaces whose frames are read from and written to a file.

use std::{fs::File, io};

use rustix::ioctl::{self, Opcode, Updater, opcode};

const TUNSETIFF: Opcode = opcode::write::<i32>(b'T', 202);
const IFF_TAP: u16 = 0x0002;
const IFF_NO_PI: u16 = 0x1000;

/// The kernel's `struct ifreq`, with its union as flags.
#[repr(C, align(8))]
struct Request {
    name: [u8; 16],
    flags: u16,
    rest: [u8; 22],
}

/// Makes an interface in the calling thread's namespace. It goes when the file is closed.
pub(super) fn open(name: &str) -> io::Result<File> {
    let file = File::options().read(true).write(true).open("/dev/net/tun")?;
    let mut request = Request { name: [0; 16], flags: IFF_TAP | IFF_NO_PI, rest: [0; 22] };
    request.name[..name.len()].copy_from_slice(name.as_bytes());
    // SAFETY: TUNSETIFF reads and writes one `struct ifreq`, which `Request` covers whole.
    #[allow(unsafe_code)]
    unsafe {
        ioctl::ioctl(&file, Updater::<TUNSETIFF, Request>::new(&mut request))?;
    }
    Ok(file)
}
