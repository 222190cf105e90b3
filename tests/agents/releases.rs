//! Rolling a release out, and back. Each node's "program" is a script of its own around the real one.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use coopmint_devnet::Layout;
use coopmint_engine::agents::{Deed, Outcome};
use coopmint_protocol::Hash;
use serde_json::Value;

use crate::public::RELAY;
use crate::rig::{BINARY, Network, wait_for};

/// Keeps the program before, and notes every call in a file that all nodes share.
const INSTALL: &str = r#"
    echo "$COOPMINT_ACTION $COOPMINT_VERSION $COOPMINT_PROGRAM" >> "$COOPMINT_PROGRAM.d/calls"
    case $COOPMINT_ACTION in
        install) cp "$COOPMINT_PROGRAM" "$COOPMINT_PROGRAM.old" && cp "$COOPMINT_FILES/coopmint" "$COOPMINT_PROGRAM" ;;
        revert) cp "$COOPMINT_PROGRAM.old" "$COOPMINT_PROGRAM" ;;
    esac"#;

impl Network {
    fn program(&self, at: usize) -> PathBuf {
        self.dir.path().join(format!("program-{at}"))
    }

    fn write_script(path: &Path, version: &str, first: &str) {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, format!("#!/bin/sh\n{first}\nRELEASE={version} exec '{BINARY}' \"$@\"\n"))
            .unwrap();
        fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
    }

    /// Puts a release where every operator keeps them, and returns its file.
    fn publish(&self, version: &str, first: &str) -> PathBuf {
        let path = self.dir.path().join("releases").join(version).join("coopmint");
        Network::write_script(&path, version, first);
        path
    }

    fn approve(&self, voters: usize, version: &str, file: &Path) {
        (0..voters).for_each(|at| {
            _ = self.command(at, &["vote", "release", version, file.to_str().unwrap()]).unwrap()
        });
    }

    fn rollout(&self, version: &str, phase: &str) -> Value {
        // Each super peer takes its time, so the wait starts afresh with every one.
        loop {
            let before = self.api("release");
            if before["manifest"]["version"] == version && before["phase"] == phase {
                return before;
            }
            self.api_once("release", |now| *now != before);
        }
    }

    /// The release that the process of the node at `at` was started as.
    fn running(&self, at: usize) -> String {
        let environment =
            fs::read(format!("/proc/{}/environ", self.hosts()[at].process().unwrap().pid()))
                .unwrap();
        let found = environment
            .split(|&byte| byte == 0)
            .find_map(|variable| variable.strip_prefix(b"RELEASE="));
        String::from_utf8(found.unwrap().to_vec()).unwrap()
    }

    /// The install command's calls for `version`, each as its action and its node's place.
    fn calls(&self, version: &str) -> Vec<(String, usize)> {
        let text = fs::read_to_string(self.dir.path().join("calls")).unwrap_or_default();
        let call = |line: &str| {
            let [action, of, program] = line.splitn(3, ' ').collect::<Vec<_>>()[..] else {
                panic!("{line}")
            };
            (of == version)
                .then(|| (action.into(), program.rsplit('-').next().unwrap().parse().unwrap()))
        };
        text.lines().filter_map(call).collect()
    }
}

#[test]
fn a_good_release_rolls_out_a_broken_one_reverts_and_an_unapproved_one_is_never_installed() {
    let mut layout = Layout::new(4, 1);
    (layout.backbone.term_seconds, layout.backbone.cycle_seconds) = (u32::MAX, u32::MAX);
    let mut network = Network::plan(&layout);
    let root = network.dir.path().to_owned();
    for at in 0..4 {
        let program = network.program(at);
        Network::write_script(&program, "1", "");
        std::os::unix::fs::symlink(&root, program.with_extension("d")).unwrap();
        let host = &mut network.hosts_mut()[at];
        host.wrapper = ["sh", "-c", r#"shift; exec "$0" "$@""#, program.to_str().unwrap()]
            .map(String::from)
            .into();
        host.flags = vec![
            format!("--program={}", program.display()),
            format!("--release-dir={}/releases", root.display()),
            format!("--install-command={INSTALL}"),
        ];
    }
    network.start().unwrap();
    network.under_load(|network| {
        let unapproved = network.publish("0-unapproved", "");
        network.approve(2, "0-unapproved", &unapproved);
        let id: Hash = serde_json::from_value(
            network.api_once("votes", |votes| !votes["open"][0].is_null())["open"][0]["id"].clone(),
        )
        .unwrap();
        wait_for("the provisioning agent to try an order without approval", || {
            let order = Deed::Order { release: id, key: network.hosts()[0].key };
            network
                .refusal(network.host_of("provisioning"), order)
                .contains("not approved")
                .then_some(())
        });

        // The stake approves one file, and the operators are given another.
        let swapped = network.publish("0-swapped", "");
        let approved = root.join("coopmint");
        fs::write(&approved, "the file that the voters saw").unwrap();
        network.approve(3, "0-swapped", &approved);
        let rollout = network.rollout("0-swapped", "done");
        assert!(
            swapped.exists()
                && rollout["outcomes"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .all(|each| each["outcome"] == "declined")
        );
        assert!(!root.join("calls").exists());

        let (mint, from) = (network.mint(), network.status(RELAY)["final_size"].as_u64().unwrap());
        network.approve(3, "2", &network.publish("2", ""));
        network.rollout("2", "done");
        let calls = network.calls("2");
        assert_eq!(
            (calls.len(), calls.last()),
            (4, Some(&("install".into(), mint))),
            "the mint comes last"
        );
        assert_eq!([0, 1, 2, 3].map(|at| network.running(at)), ["2"; 4]);
        let deeds = network.deeds(from).into_iter().filter_map(|(_, deed)| match deed {
            Deed::Order { .. } => Some('o'),
            Deed::Installed { outcome: Outcome::Installed, .. } => Some('i'),
            Deed::Verdict { healthy: true, .. } => Some('v'),
            _ => None,
        });
        assert_eq!(deeds.collect::<String>(), "oiv".repeat(4), "one at a time");
        assert!(
            network.hosts().iter().all(|host| !host.data_dir.join("set-aside").exists()),
            "the mint handed over first"
        );

        // It works on the first node that tries it, and on no other.
        let only_once = format!(
            "[ -e '{0}' ] || echo \"$0\" > '{0}'\n[ \"$(cat '{0}')\" = \"$0\" ] || exit 1",
            root.join("first").display()
        );
        network.approve(3, "3", &network.publish("3", &only_once));
        network.rollout("3", "reverted");
        let calls = network.calls("3");
        let (first, second) = (calls[0].1, calls[1].1);
        let expected =
            [("install", first), ("install", second), ("revert", second), ("revert", first)];
        assert_eq!(calls, expected.map(|(action, at)| (action.to_owned(), at)));
        assert_eq!([0, 1, 2, 3].map(|at| network.running(at)), ["2"; 4]);
    });
    // Their new programs have new cookies.
    (0..4).for_each(|at| network.hosts_mut()[at].kill());
    network.launch(0..4).unwrap();
    network.stop_and_verify();
}
