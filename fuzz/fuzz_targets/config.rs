//! The configuration file, for each command. A setting is refused by name, or else clap takes it.

#![no_main]

use std::ffi::{c_char, c_int, c_void};

/// Settings may name hosts. This takes the place of the C library's, so that none is looked up.
#[unsafe(no_mangle)]
extern "C" fn getaddrinfo(
    _: *const c_char,
    _: *const c_char,
    _: *const c_void,
    _: *mut c_void,
) -> c_int {
    const EAI_NONAME: c_int = -2;
    EAI_NONAME
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    const COMMANDS: [&str; 8] = ["run", "run", "bench", "init", "devnet", "send", "vote", "stake"];
    let name = COMMANDS[text.len() % COMMANDS.len()];
    let Ok(command) = coopmint::configured(name, text) else { return };
    if let Err(error) = command.try_get_matches_from(["coopmint", name]) {
        assert!(!error.to_string().contains("invalid value"), "{error}");
    }
});
