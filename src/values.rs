//! The values that flags take.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::num::NonZeroU32;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use coopmint_protocol::{Chain, text};
use ipnet::IpNet;

const MAX_CHAIN_FILE_LEN: usize = 1 << 20;

/// When blocks are sealed.
#[derive(Clone, Copy, Debug)]
pub(crate) enum BlockInterval {
    Seconds(NonZeroU32),
    Manual,
}

pub(crate) fn block_interval(text: &str) -> Result<BlockInterval> {
    if text.eq_ignore_ascii_case("manual") {
        return Ok(BlockInterval::Manual);
    }
    seconds(text)
        .ok()
        .map(BlockInterval::Seconds)
        .context("expected whole seconds, as in 5s or 10m, or manual")
}

pub(crate) fn seconds(text: &str) -> Result<NonZeroU32> {
    let whole = duration(text).ok().filter(|time| time.subsec_nanos() == 0);
    let seconds = whole.and_then(|time| NonZeroU32::new(time.as_secs().try_into().ok()?));
    seconds.context("expected whole seconds, as in 5s, 10m or 7d")
}

pub(crate) fn duration(text: &str) -> Result<Duration> {
    const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);
    let duration = humantime::parse_duration(text)?;
    ensure!(!duration.is_zero() && duration <= CENTURY, "expected above zero and within 100 years");
    Ok(duration)
}

/// A number of bytes, with KiB, MiB or GiB after it if wished.
pub(crate) fn byte_count(text: &str) -> Result<u64> {
    let digits = text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len());
    let (number, unit) = text.split_at(digits);
    let unit: u64 = match unit.trim().to_lowercase().as_str() {
        "" | "b" => 1,
        "k" | "kib" => 1 << 10,
        "m" | "mib" => 1 << 20,
        "g" | "gib" => 1 << 30,
        _ => bail!("expected bytes, as in 4096, 64KiB, 256MiB or 2GiB"),
    };
    number.parse::<u64>()?.checked_mul(unit).context("the number is too large")
}

/// `HOST:PORT`.
pub(crate) fn socket_address(text: &str) -> Result<SocketAddr> {
    let first = text.to_socket_addrs().map(|mut addresses| addresses.next());
    first.ok().flatten().context("expected an address and a port, as in 127.0.0.1:18555")
}

/// A network such as `10.0.0.0/8`, or one address.
pub(crate) fn network(text: &str) -> Result<IpNet> {
    let single = || text.parse::<IpAddr>().map(IpNet::from);
    text.parse().or_else(|_| single()).ok().context("expected an address, or one like 10.0.0.0/8")
}

/// `regtest`, or the chain in a file.
pub(crate) fn chain(name: &Path) -> Result<Chain> {
    if name == Path::new("regtest") {
        return Ok(Chain::regtest());
    }
    let text = text::read_file(name, MAX_CHAIN_FILE_LEN).context("a chain is regtest or a file")?;
    Chain::from_toml(&text).with_context(|| format!("in the chain file {}", name.display()))
}
