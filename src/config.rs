//! The configuration file, which gives defaults to the command line's flags.
//!
//! Settings are flags by their long names, so the two cannot drift apart. A
//! setting at the top applies to every command that has that flag, and one in a
//! table such as `[bench]` to that command alone. The command line wins over both.

use std::collections::HashSet;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use clap::{Arg, ArgAction, Command, CommandFactory, FromArgMatches};
use coopmint_protocol::text;
use toml::{Table, Value};

use crate::commands::Cli;

const MAX_FILE_LEN: usize = 1 << 20;

/// Reads the command line and the file that it names. Exits on bad flags and on `--help`.
pub(crate) fn parse() -> Result<Cli> {
    let mut command = Cli::command();
    let glance = command.clone().ignore_errors(true).try_get_matches().ok();
    let chosen = glance.as_ref().and_then(|matches| matches.subcommand());
    if let Some((name, matches)) = chosen
        && let Some(path) = matches.get_one::<PathBuf>("config")
    {
        let text = text::read_file(path, MAX_FILE_LEN)?;
        command = configured(name, &text).with_context(|| format!("in {}", path.display()))?;
    }
    Ok(Cli::from_arg_matches(&command.get_matches())?)
}

/// The command line, with the settings in `text` as the defaults of command `chosen`.
pub fn configured(chosen: &str, text: &str) -> Result<Command> {
    let mut root = Cli::command();
    for (id, values) in defaults(&root, chosen, text)? {
        let set = |arg: Arg| arg.required(false).default_values(values);
        root = root.mut_subcommand(chosen, |command| command.mut_arg(id, set));
    }
    Ok(root)
}

/// The flags of command `chosen` that `text` sets, each with its values. Later ones win.
fn defaults(root: &Command, chosen: &str, text: &str) -> Result<Vec<(clap::Id, Vec<String>)>> {
    let table: Table = text.parse()?;
    let (tables, shared): (Vec<_>, Vec<_>) = table.iter().partition(|(_, value)| value.is_table());
    let mut settings = Vec::new();
    for (key, value) in shared {
        settings.push((key, value, root.get_subcommands().collect::<Vec<_>>()));
    }
    for (name, table) in tables {
        let command =
            root.find_subcommand(name).with_context(|| format!("[{name}] is no command"))?;
        settings.extend(table.as_table().into_iter().flatten().map(|(k, v)| (k, v, vec![command])));
    }

    let (mut defaults, mut seen) = (Vec::new(), HashSet::new());
    for (key, value, scope) in settings {
        let name = key.replace('_', "-").to_lowercase();
        let commands: Vec<_> = scope.iter().map(|command| command.get_name()).collect();
        ensure!(seen.insert((name.clone(), commands)), "`{name}` is set twice");
        let flags = || {
            scope.iter().flat_map(|&command| command.get_arguments().map(move |arg| (command, arg)))
        };
        let named: Vec<_> = flags().filter(|(_, arg)| arg.get_long() == Some(&name)).collect();
        if named.is_empty() {
            bail!("unknown setting `{key}`{}", hint(&name, flags().map(|(_, arg)| arg)));
        }
        if let Some((_, arg)) = named.iter().find(|(command, _)| command.get_name() == chosen) {
            let values = words(arg, value).with_context(|| format!("bad value for `{key}`"))?;
            defaults.push((arg.get_id().clone(), values));
        }
    }
    Ok(defaults)
}

/// `value` as it would be typed after its flag, checked as the flag would check it.
fn words(arg: &Arg, value: &Value) -> Result<Vec<String>> {
    let word = |value: &Value| match value {
        Value::String(text) => Ok(text.trim().to_owned()),
        Value::Array(_) | Value::Table(_) => bail!("expected a single value"),
        scalar => Ok(scalar.to_string()),
    };
    let words: Vec<_> = match (arg.get_action(), value) {
        (ArgAction::Append, Value::Array(values)) => {
            values.iter().map(word).collect::<Result<_>>()?
        }
        _ => vec![word(value)?],
    };
    for word in &words {
        let alone = Arg::new("VALUE").value_parser(arg.get_value_parser().clone());
        if let Err(error) = Command::new("").arg(alone).try_get_matches_from(["", "--", word]) {
            match std::error::Error::source(&error) {
                Some(cause) => bail!("{word:?}: {cause}"),
                None => bail!("{word:?} is not one of the values that --help lists"),
            }
        }
    }
    Ok(words)
}

/// The flag that shares the most pairs of letters with `name`, if it shares half.
fn hint<'a>(name: &str, flags: impl Iterator<Item = &'a Arg>) -> String {
    let shared = |flag: &str| {
        let pairs = name.as_bytes().windows(2);
        2 * pairs.filter(|pair| flag.as_bytes().windows(2).any(|other| other == *pair)).count()
    };
    let closest = flags.filter_map(Arg::get_long).max_by_key(|flag| (shared(flag), !flag.len()));
    let closest = closest.filter(|flag| shared(flag) + 1 >= name.len());
    closest.map(|flag| format!(" (did you mean `{flag}`?)")).unwrap_or_default()
}
