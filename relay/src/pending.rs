//! Payments that have their place in line, and whose answers are to come: accepted, then final.

use coopmint_engine::{Era, Error, Ledger};
use coopmint_protocol::{Level, LogIndex, ReceiptRun};
use tokio::sync::oneshot;

use crate::meters::Stopwatch;

/// The entry that answers each of some payments, for as long as `era` lasts.
#[derive(Clone)]
pub(crate) struct Answers {
    pub(crate) indexes: Vec<LogIndex>,
    pub(crate) era: Era,
}

impl Answers {
    /// The size at which a ledger has them all.
    pub(crate) fn end(&self) -> LogIndex {
        self.indexes.iter().max().map_or(LogIndex(0), |last| last.next())
    }

    /// Their accepted receipts. It fails if the entries have been set aside.
    pub(crate) fn receipts(&self, ledger: &Ledger) -> Result<Vec<ReceiptRun>, Error> {
        let runs = receipts(ledger, &self.indexes, Level::Accepted).collect();
        ledger.check_era(self.era).and(runs)
    }
}

type Decided = oneshot::Receiver<Vec<LogIndex>>;

/// The final answers to come. They may differ from the accepted ones.
pub(crate) struct Finals(Decided, Option<Stopwatch>);

impl Finals {
    pub(crate) async fn wait(self) -> Result<Vec<LogIndex>, Error> {
        let answers = self.0.await.map_err(|_| Error::Stopped)?;
        self.1.inspect(|stopwatch| stopwatch.reached(Level::Final));
        Ok(answers)
    }
}

enum Accepted {
    Ordered(Answers),
    Forwarded(oneshot::Receiver<Answers>),
}

pub(crate) struct Pending {
    accepted: Accepted,
    /// `None` at a lone mint, whose first answer is its last.
    finals: Option<Decided>,
    stopwatch: Option<Stopwatch>,
}

impl Pending {
    pub(crate) fn ordered(answers: Answers, finals: Option<Decided>) -> Pending {
        Pending { accepted: Accepted::Ordered(answers), finals, stopwatch: None }
    }

    pub(crate) fn forwarded(accepted: oneshot::Receiver<Answers>, finals: Decided) -> Pending {
        Pending { accepted: Accepted::Forwarded(accepted), finals: Some(finals), stopwatch: None }
    }

    /// Has each answer that is waited for metered.
    pub(crate) fn timed(self, stopwatch: Stopwatch) -> Pending {
        Pending { stopwatch: Some(stopwatch), ..self }
    }

    /// Waits until the ledger holds the answers.
    pub(crate) async fn accepted(
        self,
        ledger: &Ledger,
    ) -> Result<(Answers, Option<Finals>), Error> {
        let answers = match self.accepted {
            Accepted::Ordered(answers) => answers,
            Accepted::Forwarded(answers) => answers.await.map_err(|_| Error::Stopped)?,
        };
        ledger.reach_held(answers.end(), answers.era).await?;
        if let Some(stopwatch) = self.stopwatch {
            stopwatch.reached(Level::Accepted);
            if self.finals.is_none() {
                stopwatch.reached(Level::Final);
            }
        }
        Ok((answers, self.finals.map(|finals| Finals(finals, self.stopwatch))))
    }

    /// Waits until the answers are final.
    pub(crate) async fn settled(mut self, ledger: &Ledger) -> Result<Vec<LogIndex>, Error> {
        match self.finals.take() {
            Some(finals) => Finals(finals, self.stopwatch).wait().await,
            None => Ok(self.accepted(ledger).await?.0.indexes),
        }
    }
}

/// The receipts of `answers` at `level`, in order, in as few runs as hold them.
pub(crate) fn receipts(
    ledger: &Ledger,
    mut answers: &[LogIndex],
    level: Level,
) -> impl Iterator<Item = Result<ReceiptRun, Error>> {
    std::iter::from_fn(move || {
        let consecutive = answers.chunk_by(|a, b| a.next() == *b).next()?;
        let run = ledger.receipts(consecutive[0]..consecutive.last()?.next(), level);
        answers = run.as_ref().map_or(&[], |run| &answers[run.entries.len()..]);
        Some(run)
    })
}
