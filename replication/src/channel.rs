//! An encrypted connection between two members, which only those who know the secret can make.
//!
//! It is the Noise protocol, as `snow` implements it. Each side draws a key for the connection, so a
//! secret that leaks later does not open recorded traffic. On the wire is a series of frames, each a
//! 16-bit length and a Noise message. A message of ours is a 32-bit length and its bytes, in as many
//! frames as that takes.

use std::io;

use blake2::{Blake2s256, Digest};
use serde::Serialize;
use serde::de::DeserializeOwned;
use snow::{HandshakeState, TransportState};
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

const PATTERN: &str = "Noise_NNpsk0_25519_ChaChaPoly_BLAKE2s";
const CONTEXT: &[u8] = b"pentimento-replication";
const TAG_BYTES: usize = 16;
/// A public key and a tag. Nothing longer is read from a stranger.
const HANDSHAKE_BYTES: usize = 32 + TAG_BYTES;
const MAX_FRAME_BYTES: usize = u16::MAX as usize;
const LENGTH_BYTES: usize = size_of::<u32>();

/// The group's secret, as Noise takes it.
pub struct Key([u8; 32]);

impl Key {
    pub fn of(secret: &[u8]) -> Self {
        Self(Blake2s256::new().chain_update(CONTEXT).chain_update(secret).finalize().into())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Caller,
    Listener,
}

pub struct Channel {
    stream: BufReader<TcpStream>,
    cipher: TransportState,
}

fn invalid(why: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why.to_string())
}

fn begin_handshake(key: &Key, side: Side) -> Result<HandshakeState, snow::Error> {
    let builder = snow::Builder::new(PATTERN.parse()?).prologue(CONTEXT)?.psk(0, &key.0)?;
    if side == Side::Caller { builder.build_initiator() } else { builder.build_responder() }
}

async fn read_frame(stream: &mut BufReader<TcpStream>, max_bytes: usize) -> io::Result<Vec<u8>> {
    let length = usize::from(stream.read_u16().await?);
    if length > max_bytes {
        return Err(invalid("a frame is too long"));
    }
    let mut frame = vec![0; length];
    stream.read_exact(&mut frame).await.map(|_| frame)
}

/// A frame of the `length` bytes that `fill` writes.
fn frame(
    length: usize,
    fill: impl FnOnce(&mut [u8]) -> Result<usize, snow::Error>,
) -> io::Result<Vec<u8>> {
    let mut frame = vec![0; 2 + length];
    frame[..2].copy_from_slice(&(length as u16).to_be_bytes());
    fill(&mut frame[2..]).map(|_| frame).map_err(invalid)
}

impl Channel {
    /// Shakes hands. The first message may be a replay, so a listener knows that the caller has the
    /// secret only once it has received something.
    pub async fn open(stream: TcpStream, key: &Key, side: Side) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        let (mut stream, mut handshake) =
            (BufReader::new(stream), begin_handshake(key, side).map_err(invalid)?);
        while !handshake.is_handshake_finished() {
            if handshake.is_my_turn() {
                stream
                    .write_all(&frame(HANDSHAKE_BYTES, |out| handshake.write_message(&[], out))?)
                    .await?;
            } else {
                let message = read_frame(&mut stream, HANDSHAKE_BYTES).await?;
                handshake
                    .read_message(&message, &mut [])
                    .map_err(|_| invalid("its secret is another"))?;
            }
        }
        Ok(Self { stream, cipher: handshake.into_transport_mode().map_err(invalid)? })
    }

    pub async fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        let mut bytes = postcard::to_extend(message, vec![0; LENGTH_BYTES]).map_err(invalid)?;
        let length = u32::try_from(bytes.len() - LENGTH_BYTES).map_err(invalid)?;
        bytes[..LENGTH_BYTES].copy_from_slice(&length.to_be_bytes());
        for piece in bytes.chunks(MAX_FRAME_BYTES - TAG_BYTES) {
            let frame =
                frame(piece.len() + TAG_BYTES, |out| self.cipher.write_message(piece, out))?;
            self.stream.write_all(&frame).await?;
            self.let_others_run(piece.len()).await;
        }
        Ok(())
    }

    /// The next message. Memory is taken as its bytes arrive, and not for the length that it claims.
    pub async fn receive<T: DeserializeOwned>(&mut self, max_bytes: usize) -> io::Result<T> {
        let mut bytes = Vec::new();
        loop {
            let max_frame = MAX_FRAME_BYTES.min(LENGTH_BYTES + max_bytes + TAG_BYTES);
            let (frame, start) = (read_frame(&mut self.stream, max_frame).await?, bytes.len());
            bytes.resize(start + frame.len(), 0);
            let read = self.cipher.read_message(&frame, &mut bytes[start..]).map_err(invalid)?;
            bytes.truncate(start + read);
            let (length, body) =
                bytes.split_first_chunk().ok_or_else(|| invalid("a frame is too short"))?;
            let length = u32::from_be_bytes(*length) as usize;
            if length > max_bytes || body.len() > length || read == 0 {
                return Err(invalid(format!(
                    "a message claims {length} bytes, where {max_bytes} is the limit"
                )));
            } else if body.len() == length {
                return postcard::from_bytes(body).map_err(invalid);
            }
            self.let_others_run(read).await;
        }
    }

    /// Heartbeats share this thread, so a long message must not keep it.
    async fn let_others_run(&mut self, piece_bytes: usize) {
        if piece_bytes + TAG_BYTES == MAX_FRAME_BYTES {
            tokio::task::yield_now().await;
        }
    }
}
