//! A node that may not have io_uring, as in a container.

use std::ffi::{c_int, c_ulong};
use std::io;
use std::os::unix::process::CommandExt;

use coopmint_devnet::NodeProcess;
use rustix::process::{Resource, Rlimit, setrlimit};
use rustix::thread::{CapabilitySet, remove_capability_from_bounding_set, set_no_new_privs};

use crate::home::{DATA, Home, assert_says, launch};
use crate::user::User;

/// These two have the same numbers on every architecture.
const IO_URING_SETUP: u32 = 425;
const IO_URING_ENTER: u32 = 426;

/// The kernel's `sock_filter`: an opcode, where to jump if true and if false, and an operand.
#[repr(C)]
struct Instruction(u16, u8, u8, u32);

/// The kernel's `sock_fprog`.
#[repr(C)]
struct Program(u16, *const Instruction);

/// Makes `syscall` fail with `EPERM` in this process from now on, by a seccomp filter.
#[allow(unsafe_code)]
fn forbid(syscall: u32) -> io::Result<()> {
    unsafe extern "C" {
        fn prctl(option: c_int, ...) -> c_int;
    }
    const SET_SECCOMP: c_int = 22;
    const MODE_FILTER: c_ulong = 2;
    let [load_word, jump_if_equal, give] = [0x20, 0x15, 0x06];
    let [eperm, allow] = [0x0005_0001, 0x7fff_0000];
    let filter = [
        Instruction(load_word, 0, 0, 0),
        Instruction(jump_if_equal, 0, 1, syscall),
        Instruction(give, 0, 0, eperm),
        Instruction(give, 0, 0, allow),
    ];
    let program = Program(filter.len() as u16, filter.as_ptr());
    set_no_new_privs(true)?;
    // SAFETY: `program` and `filter` have the kernel's layout and outlive the call, which copies them.
    match unsafe { prctl(SET_SECCOMP, MODE_FILTER, &raw const program) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

fn lock_no_memory() -> io::Result<()> {
    // Root is exempt from the limit while it has this. Others neither have it nor may drop it.
    let _ = remove_capability_from_bounding_set(CapabilitySet::IPC_LOCK);
    Ok(setrlimit(Resource::Memlock, Rlimit { current: Some(0), maximum: Some(0) })?)
}

/// Starts a node after `confine` has run in its process, and has it take a payment.
#[allow(unsafe_code)]
fn confined(home: &Home, confine: fn() -> io::Result<()>) -> NodeProcess {
    let mut command = home.command();
    // SAFETY: each `confine` here only makes system calls. It takes no lock and allocates nothing.
    unsafe { command.pre_exec(confine) };
    let node = launch(command, &home.path(DATA), "").unwrap();
    node.fund(1);
    node
}

#[test]
fn where_io_uring_is_forbidden_the_node_runs_on_epoll_and_says_so() {
    for confine in [|| forbid(IO_URING_SETUP), || forbid(IO_URING_ENTER)] {
        let home = Home::new();
        let mut node = confined(&home, confine);
        assert_eq!(node.status::<String>("transport"), "epoll");
        assert_says(&node.stderr(), "io_uring is not available (Operation not permitted");
        node.stop().unwrap();
    }
}

#[test]
fn without_lockable_memory_the_node_runs_and_says_on_what() {
    let home = Home::new();
    let mut node = confined(&home, lock_no_memory);
    // Whether a ring counts as locked memory depends on the kernel's version.
    let fell_back = node.stderr().contains("runs on epoll");
    assert_eq!(node.status::<String>("transport"), if fell_back { "epoll" } else { "io_uring" });
    node.stop().unwrap();
}
