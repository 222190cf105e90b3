//! `--config`: flags in a file.

use crate::home::{Home, assert_says};
use crate::user::User;
use crate::wire::{NEIGHBOUR, Wire};

#[test]
fn settings_of_every_type_apply_and_the_command_line_wins() {
    let home = Home::new();
    home.write(
        "node.toml",
        r#"
        max_block_weight = 5_000_000
        [run]
        max-block-weight = 6_000_000
        epoll = true
        sigverify = "libsecp"
        allow = ["127.0.0.1", "127.0.0.9/32"]
        cores = 3
        [status]
        json = true
        "#,
    );
    let node = home.start("--config node.toml --cores 1");
    assert_eq!(
        ["transport", "sigverify"].map(|field| node.status::<String>(field)),
        ["epoll", "libsecp"]
    );
    assert_eq!(
        ["max_block_weight", "cores"].map(|field| node.status::<u64>(field)),
        [6_000_000, 1]
    );
    assert_eq!(Wire::open_from(NEIGHBOUR, node.rpc_listen(), "").http_status(), 403);
    for arguments in ["status --config node.toml", "--config node.toml status"] {
        assert!(home.ok(arguments).starts_with('{'));
    }
}

#[test]
fn a_misspelt_or_bad_setting_is_an_error_that_names_it() {
    let home = Home::new();
    for (text, words) in [
        ("block-intervall = '5s'", "`block-intervall` (did you mean `block-interval`?)"),
        ("[status]\ncores = 2", "unknown setting `cores`"),
        ("[runn]\ncores = 2", "[runn] is no command"),
        ("cores = 0", "bad value for `cores`"),
        ("cores = [1, 2]", "expected a single value"),
        ("epoll = 'maybe'", "bad value for `epoll`"),
        ("idle-timeout = 600", "bad value for `idle-timeout`"),
        ("prune = 1\nprune = 2", "line 2"),
        ("idle-timeout = '1s'\nidle_timeout = '1h'", "set twice"),
        ("prune", "line 1"),
    ] {
        home.write("node.toml", text);
        let complaint = home.refuses_to_start("--config node.toml");
        assert_says(&complaint, words);
        assert_says(&complaint, "node.toml");
    }
    assert_says(&home.refuses_to_start("--config absent.toml"), "cannot read absent.toml");
}
