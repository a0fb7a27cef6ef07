//! Android kills an app that makes a system call which is newer than that release of Android.

#![allow(unsafe_code, reason = "no safe interface can change the result of a system call")]

/// Has such a call fail as on a kernel that lacks it. Each caller has another way for that case.
pub(crate) fn survive() {
    // SAFETY: `sigaction` is plain numbers, and the handler has the form that `SA_SIGINFO` names.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = refuse as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO;
        libc::sigaction(libc::SIGSYS, &raw const action, std::ptr::null_mut());
    }
}

unsafe extern "C" fn refuse(_: libc::c_int, info: *mut libc::siginfo_t, saved: *mut libc::c_void) {
    const SYS_SECCOMP: libc::c_int = 1;
    // SAFETY: the kernel passes the signal's details and the registers of the stopped thread.
    let (info, saved) = unsafe { (&*info, &mut *saved.cast::<libc::ucontext_t>()) };
    #[cfg(target_arch = "aarch64")]
    let result = &mut saved.uc_mcontext.regs[0];
    #[cfg(target_arch = "x86_64")]
    let result = &mut saved.uc_mcontext.gregs[libc::REG_RAX as usize];
    #[cfg(target_arch = "arm")]
    let result = &mut saved.uc_mcontext.arm_r0;
    #[cfg(not(any(target_arch = "aarch64", target_arch = "x86_64", target_arch = "arm")))]
    let (result, _) = (&mut 0_i64, saved);
    if info.si_code == SYS_SECCOMP {
        *result = -libc::ENOSYS as _;
    }
}

#[cfg(all(test, any(target_arch = "aarch64", target_arch = "x86_64")))]
mod tests {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W};

    use crate::fs;

    /// Traps `call` on this thread, as Android does, and says whether it could.
    fn trap(call: libc::c_long) -> bool {
        let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
        let mut filter = [
            step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
            step(BPF_JMP | BPF_JEQ | BPF_K, 1, call as u32),
            step(BPF_RET | BPF_K, 0, libc::SECCOMP_RET_TRAP),
            step(BPF_RET | BPF_K, 0, libc::SECCOMP_RET_ALLOW),
        ];
        let program = libc::sock_fprog { len: 4, filter: filter.as_mut_ptr() };
        _ = rustix::thread::set_no_new_privs(true);
        // SAFETY: the kernel copies the program before the call returns.
        let set = unsafe {
            libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &raw const program)
        };
        set == 0
    }

    #[test]
    fn files_are_renamed_where_the_newer_call_is_trapped() {
        super::survive();
        let folder = tempfile::tempdir().unwrap();
        let [one, other, free] = ["one", "other", "free"].map(|name| folder.path().join(name));
        [&one, &other].into_iter().for_each(|path| fs::write(path, "content").unwrap());
        let confined = std::thread::spawn(move || {
            assert!(trap(libc::SYS_renameat2));
            let refused = fs::exchange(&one, &other).unwrap_err();
            assert_eq!(refused.kind(), std::io::ErrorKind::Unsupported);
            fs::rename_no_replace(&one, &free).unwrap();
            fs::read(free).unwrap()
        });
        assert_eq!(confined.join().unwrap(), b"content");
    }
}
