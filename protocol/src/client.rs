//! A blocking client of the native protocol.

use std::io::{self, BufReader, BufWriter, Read, Write};
use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::thread;
use std::time::Duration;

use crate::certificate::Certificate;
use crate::frame::{Backing, Cause, Frame, MAX_PAYLOAD_LEN, PREFIX_LEN, Welcome};
use crate::{DecodeError, Epoch, Level, Receipt, ReceiptError, ReceiptRun, Trust};

const BUFFER_LEN: usize = 64 * 1024;
const MAX_WAITING_CHANGES: usize = 1024;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);
/// The wait before each further request for a receipt that came under an ended roster.
const RENEWAL_PAUSES_MS: [u64; 5] = [0, 50, 200, 750, 2000];

/// Why a submission has no receipt. It is always safe to send the transaction again.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// The connection failed.
    #[error(transparent)]
    Io(io::Error),
    /// The node closed the connection without a word.
    #[error("the node closed the connection")]
    Closed,
    /// The node did not answer in time.
    #[error("the node did not answer in time")]
    TimedOut,
    /// The node closed the connection and said why.
    #[error("the node closed the connection: {}", message.escape_debug())]
    Refused {
        /// Why.
        cause: Cause,
        /// The node's words.
        message: String,
    },
    /// The node serves another mint than the trusted one. Nothing has been sent to it.
    #[error("the node's receipts are signed by {0}, which is not trusted")]
    WrongMint(String),
    /// The transaction cannot be framed.
    #[error("a transaction of {0} bytes is over the frame limit of {MAX_PAYLOAD_LEN}")]
    TooLarge(usize),
    /// The answer is not the native protocol.
    #[error("the answer is not Coopmint's native protocol: {0}")]
    Protocol(#[from] DecodeError),
    /// A receipt fails its check.
    #[error("the node sent a bad receipt: {0}")]
    Receipt(#[from] ReceiptError),
}

impl From<io::Error> for ClientError {
    fn from(error: io::Error) -> ClientError {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => ClientError::Closed,
            io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => ClientError::TimedOut,
            _ => ClientError::Io(error),
        }
    }
}

/// A connection that checks every receipt before returning it.
///
/// It does not believe a roster that has ended. An honest node answers under one for a moment
/// around a change, so the client sends those transactions again, for up to three seconds, before
/// it fails with [`ReceiptError::Superseded`].
#[derive(Debug)]
pub struct Client {
    sender: Sender,
    receiver: Receiver,
    welcome: Welcome,
    trust: Trust,
}

impl Client {
    /// Connects to a node's `--listen` address.
    ///
    /// Without `trust`, the client believes the node about its chain and its mint or founders.
    pub fn connect(node: impl ToSocketAddrs, trust: Option<Trust>) -> Result<Client, ClientError> {
        Client::connect_at(node, trust, Level::Final)
    }

    /// Connects, and asks for receipts as soon as they have reached `level`.
    pub fn connect_at(
        node: impl ToSocketAddrs,
        trust: Option<Trust>,
        level: Level,
    ) -> Result<Client, ClientError> {
        let stream = TcpStream::connect(node)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(DEFAULT_TIMEOUT))?;
        let writer = BufWriter::with_capacity(BUFFER_LEN, stream.try_clone()?);
        let mut sender = Sender { stream: writer, frame: Vec::new() };
        let reader = BufReader::with_capacity(BUFFER_LEN, stream);
        let mut receiver =
            Receiver { stream: reader, frame: Vec::new(), level, changes: Vec::new() };

        let chain_id = trust.as_ref().map(Trust::chain_id);
        sender.send(&Frame::Hello { chain_id, level })?;
        sender.flush()?;
        let Frame::Welcome(welcome) = receiver.frame()? else {
            return Err(DecodeError::Invalid("first frame").into());
        };
        let backing = Backing::in_welcome(&receiver.frame)?;
        let changes = backing.as_ref().map_or(0, |backing| backing.changes);
        let mut trust = trust.unwrap_or_else(|| match backing {
            Some(Backing { founders, .. }) => Trust::backbone(welcome.chain_id, founders),
            None => Trust::lone_mint(welcome.chain_id, welcome.mint),
        });
        for _ in 0..changes {
            receiver.take()?;
            receiver.update(&mut trust)?;
        }
        if !trust.may_mint(welcome.mint, Epoch(0)) {
            return Err(ClientError::WrongMint(welcome.mint.to_string()));
        }
        Ok(Client { sender, receiver, welcome: *welcome, trust })
    }

    /// Who the node says it is.
    pub fn welcome(&self) -> &Welcome {
        &self.welcome
    }

    /// What receipts are checked against.
    pub fn trust(&self) -> &Trust {
        &self.trust
    }

    /// Sets how long to wait for the node's next frame. The default is a minute.
    pub fn set_timeout(&self, timeout: Option<Duration>) -> Result<(), ClientError> {
        Ok(self.receiver.stream.get_ref().set_read_timeout(timeout)?)
    }

    /// Submits one transaction and waits for its receipt.
    pub fn submit(&mut self, transaction: &[u8]) -> Result<Receipt, ClientError> {
        self.sender.submit(transaction)?;
        self.sender.flush()?;
        let answers = self.receiver.checked_receipts(&mut self.trust, &[transaction])?;
        Ok(self.renew(&[transaction], answers)?.remove(0))
    }

    /// Submits transactions in order, so that they may spend each other, and waits for all.
    pub fn submit_all<T: AsRef<[u8]> + Sync>(
        &mut self,
        transactions: &[T],
    ) -> Result<Vec<Receipt>, ClientError> {
        transactions.iter().try_for_each(|transaction| check_len(transaction.as_ref()))?;
        let answers = self.exchange(transactions)?;
        self.renew(transactions, answers)
    }

    /// Asks again for each receipt that `answers` lacks.
    fn renew(
        &mut self,
        transactions: &[impl AsRef<[u8]>],
        mut answers: Vec<Option<Receipt>>,
    ) -> Result<Vec<Receipt>, ClientError> {
        for pause in RENEWAL_PAUSES_MS {
            let lacking = answers.iter_mut().zip(transactions).filter(|(it, _)| it.is_none());
            let (places, again): (Vec<_>, Vec<_>) =
                lacking.map(|(place, transaction)| (place, transaction.as_ref())).unzip();
            if again.is_empty() {
                break;
            }
            thread::sleep(Duration::from_millis(pause));
            places.into_iter().zip(self.exchange(&again)?).for_each(|(place, it)| *place = it);
        }
        answers.into_iter().collect::<Option<_>>().ok_or(ReceiptError::Superseded.into())
    }

    fn exchange<T: AsRef<[u8]> + Sync>(
        &mut self,
        transactions: &[T],
    ) -> Result<Vec<Option<Receipt>>, ClientError> {
        let Client { sender, receiver, trust, .. } = self;
        // The node stops reading from a client that does not read, so do both at once.
        thread::scope(|scope| {
            scope.spawn(|| {
                transactions.iter().try_for_each(|each| sender.submit(each.as_ref()))?;
                sender.flush()
            });
            // If sending fails then so does receiving, with the node's reason if it gave one.
            receiver.checked_receipts(trust, transactions).inspect_err(|_| receiver.close())
        })
    }

    /// The two directions, for a pipeline of one's own. Receipts are then the caller's to check,
    /// with [`ReceiptRun::check_current`].
    pub fn split(self) -> (Sender, Receiver) {
        (self.sender, self.receiver)
    }
}

fn check_len(transaction: &[u8]) -> Result<(), ClientError> {
    match transaction.len() {
        len if len > MAX_PAYLOAD_LEN => Err(ClientError::TooLarge(len)),
        _ => Ok(()),
    }
}

/// The sending half of a [`Client`].
#[derive(Debug)]
pub struct Sender {
    stream: BufWriter<TcpStream>,
    frame: Vec<u8>,
}

impl Sender {
    /// Queues a transaction. It leaves when the buffer fills, or on [`Sender::flush`].
    pub fn submit(&mut self, transaction: &[u8]) -> Result<(), ClientError> {
        check_len(transaction)?;
        self.send(&Frame::Submit(transaction))
    }

    /// Sends what is queued.
    pub fn flush(&mut self) -> Result<(), ClientError> {
        Ok(self.stream.flush()?)
    }

    fn send(&mut self, frame: &Frame<'_>) -> Result<(), ClientError> {
        self.frame.clear();
        frame.encode(&mut self.frame);
        Ok(self.stream.write_all(&self.frame)?)
    }
}

/// The receiving half of a [`Client`].
#[derive(Debug)]
pub struct Receiver {
    stream: BufReader<TcpStream>,
    frame: Vec<u8>,
    level: Level,
    /// Roster changes that no trust has been told of yet.
    changes: Vec<Certificate>,
}

impl Receiver {
    /// Waits for the next answers, which are not yet checked.
    pub fn receive(&mut self) -> Result<ReceiptRun, ClientError> {
        loop {
            if let Some((run, false)) = self.take()? {
                return Ok(run);
            }
        }
    }

    /// Waits for the next receipts of either level, which are not yet checked.
    ///
    /// Those of each level come in the order sent. Final ones follow accepted ones on a
    /// backbone, and differ from them only if the mint has failed in between.
    pub fn receive_any(&mut self) -> Result<ReceiptRun, ClientError> {
        loop {
            if let Some((run, _)) = self.take()? {
                return Ok(run);
            }
        }
    }

    /// Tells `trust` of the roster changes that have come. Call it before checking receipts.
    pub fn update(&mut self, trust: &mut Trust) -> Result<(), ClientError> {
        let is_backbone = !trust.rosters().is_empty();
        let mut changes = self.changes.drain(..).filter(|_| is_backbone);
        Ok(changes.try_for_each(|change| trust.follow(&change).map(drop))?)
    }

    /// Reads a frame. Returns any receipts in it, and whether they are a second answer.
    fn take(&mut self) -> Result<Option<(ReceiptRun, bool)>, ClientError> {
        let level = self.level;
        match self.frame()? {
            Frame::Receipts(run) if run.level >= level => Ok(Some((*run, false))),
            Frame::Finals(run) if run.level == Level::Final => Ok(Some((*run, true))),
            Frame::Receipts(_) | Frame::Finals(_) => Err(ReceiptError::NotFinal.into()),
            Frame::RosterChange(bytes) => {
                let change = Certificate::decode(bytes)?;
                if self.changes.len() >= MAX_WAITING_CHANGES {
                    return Err(DecodeError::Invalid("run of roster changes").into());
                }
                self.changes.push(change);
                Ok(None)
            }
            Frame::Unknown(_) => Ok(None),
            _ => Err(DecodeError::Invalid("frame for this point").into()),
        }
    }

    /// Ends the connection in both directions, which also wakes a blocked [`Sender`].
    pub fn close(&self) {
        // An error means that it is closed already.
        let _ = self.stream.get_ref().shutdown(Shutdown::Both);
    }

    /// One answer for each transaction. It is `None` if it is by a roster that has ended.
    fn checked_receipts(
        &mut self,
        trust: &mut Trust,
        transactions: &[impl AsRef<[u8]>],
    ) -> Result<Vec<Option<Receipt>>, ClientError> {
        let mut receipts = Vec::with_capacity(transactions.len());
        while receipts.len() < transactions.len() {
            let run = self.receive()?;
            self.update(trust)?;
            run.check(trust)?;
            let is_current = trust.check_current(&run.certificate).is_ok();
            for receipt in run.receipts()? {
                let sent = transactions.get(receipts.len());
                if !sent.is_some_and(|transaction| receipt.is_for(transaction.as_ref())) {
                    return Err(DecodeError::Invalid("receipt: it is for another payment").into());
                }
                receipts.push(is_current.then_some(receipt));
            }
        }
        Ok(receipts)
    }

    fn frame(&mut self) -> Result<Frame<'_>, ClientError> {
        self.frame.resize(PREFIX_LEN, 0);
        self.stream.read_exact(&mut self.frame)?;
        let len = Frame::measure(&self.frame, MAX_PAYLOAD_LEN)?.ok_or(DecodeError::Truncated)?;
        self.frame.resize(len, 0);
        self.stream.read_exact(&mut self.frame[PREFIX_LEN..])?;
        match Frame::decode(&self.frame)? {
            Frame::Goodbye { cause, message } => {
                Err(ClientError::Refused { cause, message: message.into() })
            }
            frame => Ok(frame),
        }
    }
}
