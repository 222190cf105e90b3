//! Times the IFMA kernel against libsecp256k1: `cargo bench -p coopmint-sigverify`.
//!
//! The two take turns on the same checks, so that each ratio is of one machine in one state.
//! Every key is distinct, and both sides pay for parsing it.

use std::hint::black_box;
use std::time::Instant;

use coopmint_sigverify::{Backend, Check, Error, Verifier};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use secp256k1::{Keypair, Message, SECP256K1};

const CHECKS: usize = 1024;
const ROUNDS: usize = 21;

struct Workload {
    name: &'static str,
    batch: usize,
    half_bad: bool,
    /// The most time allowed, as a multiple of libsecp256k1's.
    limit: Option<f64>,
}

const WORKLOADS: [Workload; 6] = [
    Workload { name: "batch of 256", batch: 256, half_bad: false, limit: Some(0.2) },
    Workload { name: "batch of 32", batch: 32, half_bad: false, limit: None },
    Workload { name: "batch of 8", batch: 8, half_bad: false, limit: None },
    Workload { name: "batch of 2", batch: 2, half_bad: false, limit: None },
    Workload { name: "batch of 1", batch: 1, half_bad: false, limit: Some(1.1) },
    Workload { name: "256, half bad", batch: 256, half_bad: true, limit: Some(1.3) },
];

fn main() -> Result<(), Error> {
    let libsecp = Verifier::new(Backend::Libsecp)?;
    let ifma = match Verifier::new(Backend::Ifma) {
        Err(Error::Unsupported) => {
            println!("This CPU lacks AVX-512 IFMA, so there is no figure to give.");
            return Ok(());
        }
        verifier => verifier?,
    };

    println!("Microseconds per signature, the median of {ROUNDS} rounds.");
    println!("kind     workload        libsecp     ifma  speed-up  time ratio  limit");
    let mut rng = StdRng::seed_from_u64(0);
    for (kind, sign) in [("ECDSA", ecdsa as Signer), ("Schnorr", schnorr)] {
        for workload in &WORKLOADS {
            let checks = workload.checks(sign, &mut rng);
            let rounds = (0..ROUNDS).map(|_| [libsecp, ifma].map(|v| workload.time_us(v, &checks)));
            let (libsecp_us, ifma_us) = rounds.map(|[a, b]| (a, b)).unzip();
            workload.print(kind, median(libsecp_us), median(ifma_us));
        }
    }
    Ok(())
}

impl Workload {
    fn is_valid(&self, index: usize) -> bool {
        !self.half_bad || index.is_multiple_of(2)
    }

    /// A bad check signs another message, so that it fails only at the very end.
    fn checks(&self, sign: Signer, rng: &mut StdRng) -> Vec<Check> {
        let check = |index| {
            let signed = rng.r#gen();
            let message = if self.is_valid(index) { signed } else { rng.r#gen() };
            sign(&Keypair::new(SECP256K1, rng), &Message::from_digest(signed), message)
        };
        (0..CHECKS).map(check).collect()
    }

    fn time_us(&self, verifier: Verifier, checks: &[Check]) -> f64 {
        let mut verdicts = Vec::with_capacity(checks.len());
        let start = Instant::now();
        for batch in checks.chunks(self.batch) {
            verdicts.extend(verifier.verify(black_box(batch)));
        }
        let elapsed = start.elapsed();
        assert!(verdicts.into_iter().eq((0..checks.len()).map(|index| self.is_valid(index))));
        elapsed.as_secs_f64() * 1e6 / checks.len() as f64
    }

    fn print(&self, kind: &str, libsecp_us: f64, ifma_us: f64) {
        let (speed_up, ratio) = (libsecp_us / ifma_us, ifma_us / libsecp_us);
        let outcome = match self.limit {
            Some(limit) if ratio <= limit => format!("  {limit} met"),
            Some(limit) => format!("  {limit} MISSED"),
            None => String::new(),
        };
        let name = self.name;
        println!(
            "{kind:8} {name:14} {libsecp_us:8.2} {ifma_us:8.2} {speed_up:9.2} {ratio:11.3}{outcome}"
        );
    }
}

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// Signs a digest, and presents the signature as one of the given message.
type Signer = fn(&Keypair, &Message, [u8; 32]) -> Check;

fn ecdsa(keypair: &Keypair, signed: &Message, message: [u8; 32]) -> Check {
    let signature = SECP256K1.sign_ecdsa(signed, &keypair.secret_key()).serialize_compact();
    Check::Ecdsa { key: keypair.public_key().serialize(), message, signature }
}

fn schnorr(keypair: &Keypair, signed: &Message, message: [u8; 32]) -> Check {
    let signature = SECP256K1.sign_schnorr_no_aux_rand(signed, keypair).serialize();
    Check::Schnorr { key: keypair.x_only_public_key().0.serialize(), message, signature }
}
