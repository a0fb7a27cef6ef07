//! Keeping files and pipes to this account.

use std::{
    ffi::c_void,
    io,
    os::windows::io::{AsRawHandle, FromRawHandle, OwnedHandle},
    ptr::null_mut,
};

use windows_sys::Win32::{
    Foundation::LocalFree,
    Security::{
        Authorization::{
            ConvertSidToStringSidW, ConvertStringSecurityDescriptorToSecurityDescriptorW,
            SDDL_REVISION_1,
        },
        GetTokenInformation, PSID, SECURITY_ATTRIBUTES, TOKEN_QUERY, TOKEN_USER, TokenUser,
    },
    System::Threading::{GetCurrentProcess, OpenProcessToken},
};

use super::{check, wide};

/// Memory that the system has handed out.
struct Local(*mut c_void);

impl Drop for Local {
    fn drop(&mut self) {
        // SAFETY: it is null or came from `LocalAlloc`, and nothing refers to it any more.
        unsafe { LocalFree(self.0) };
    }
}

/// Calls `create` with attributes that admit this account and the system, and nobody else. What is
/// made in such a folder inherits them.
pub(super) fn privately<T>(
    create: impl FnOnce(*mut SECURITY_ATTRIBUTES) -> io::Result<T>,
) -> io::Result<T> {
    let account = own_account()?;
    let rules = wide(format!("O:{account}D:P(A;OICI;FA;;;{account})(A;OICI;FA;;;SY)"));
    let mut descriptor = Local(null_mut());
    // SAFETY: `rules` ends in NUL, and the call puts its result where `descriptor` frees it.
    check(unsafe {
        ConvertStringSecurityDescriptorToSecurityDescriptorW(
            rules.as_ptr(),
            SDDL_REVISION_1,
            &raw mut descriptor.0,
            null_mut(),
        )
    })?;
    let mut attributes = SECURITY_ATTRIBUTES {
        nLength: size_of::<SECURITY_ATTRIBUTES>() as u32,
        lpSecurityDescriptor: descriptor.0,
        bInheritHandle: 0,
    };
    create(&raw mut attributes)
}

#[cfg(feature = "net")]
pub(super) fn is_own(object: &impl AsRawHandle) -> io::Result<bool> {
    use windows_sys::Win32::Security::{
        Authorization::{GetSecurityInfo, SE_KERNEL_OBJECT},
        OWNER_SECURITY_INFORMATION,
    };
    let (mut owner, mut descriptor) = (null_mut(), Local(null_mut()));
    // SAFETY: the handle is open. `owner` points into `descriptor`, which lives to the end.
    unsafe {
        match GetSecurityInfo(
            object.as_raw_handle(),
            SE_KERNEL_OBJECT,
            OWNER_SECURITY_INFORMATION,
            &raw mut owner,
            null_mut(),
            null_mut(),
            null_mut(),
            &raw mut descriptor.0,
        ) {
            0 => Ok(!owner.is_null() && text_of(owner)? == own_account()?),
            failure => Err(io::Error::from_raw_os_error(failure as i32)),
        }
    }
}

fn own_account() -> io::Result<String> {
    // Aligned for a `TOKEN_USER`, with room after it for the longest id of an account.
    let (mut token, mut user, mut len) = (null_mut(), [0_usize; 32], 0);
    // SAFETY: each call writes only to the variables that it is given, within their size. The id
    // that is read lies in `user`.
    unsafe {
        check(OpenProcessToken(GetCurrentProcess(), TOKEN_QUERY, &raw mut token))?;
        let (token, room) = (OwnedHandle::from_raw_handle(token), size_of_val(&user) as u32);
        let buffer = user.as_mut_ptr().cast();
        check(GetTokenInformation(token.as_raw_handle(), TokenUser, buffer, room, &raw mut len))?;
        text_of((*buffer.cast::<TOKEN_USER>()).User.Sid)
    }
}

/// # Safety
///
/// `account` has to point to a valid id.
unsafe fn text_of(account: PSID) -> io::Result<String> {
    let mut text = null_mut();
    // SAFETY: on success `text` is a string that ends in NUL, which is read before it is freed.
    unsafe {
        check(ConvertSidToStringSidW(account, &raw mut text))?;
        let _freed = Local(text.cast());
        let units = (0..).map(|at| *text.add(at)).take_while(|unit| *unit != 0);
        Ok(String::from_utf16_lossy(&Vec::from_iter(units)))
    }
}
