//! The manual against the code.

use std::fs;
use std::process::Command;

use crate::tools;

#[test]
fn every_line_of_the_table_of_faults_names_a_test() {
    let page = fs::read_to_string(tools::root().join("docs/finality.md")).unwrap();
    let table = page.lines().skip_while(|line| !line.starts_with("| fault |")).skip(2);
    let lines: Vec<_> = table.take_while(|line| line.starts_with('|')).collect();
    assert!(!lines.is_empty());
    for line in lines {
        let name = line.strip_suffix("` |").and_then(|rest| rest.rsplit('`').next()).unwrap();
        let mut grep = Command::new("grep");
        grep.args(["--recursive", "--quiet", "--fixed-strings", &format!("fn {name}()")]);
        grep.args(["tests", "finality/tests", "simulator/tests"]).current_dir(tools::root());
        assert!(grep.status().unwrap().success(), "there is no test {name}");
    }
}
