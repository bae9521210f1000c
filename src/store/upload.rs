//! Taking in a body that a client sends, in bounded memory.

use std::io;

use bytes::Bytes;
use futures_util::{Stream, StreamExt};

use super::blocking::write_patiently;
use super::codec::Class;
use super::files::UnitKind;
use super::{BLOCK, BlobWriter, Claim, Content, Kind, OpenBlob, SMALL, Store};
use crate::protocol::Body;

pub trait Chunks: Stream<Item = io::Result<Bytes>> + Unpin {}

impl<T: Stream<Item = io::Result<Bytes>> + Unpin> Chunks for T {}

impl Store {
    /// Reads `body` to its end. An upload takes room from mirrored copies, and is on stable
    /// storage once an entry with it has been applied.
    pub async fn receive(&self, mut body: Body, length: u64, kind: Kind) -> io::Result<Content> {
        let pinned = kind == Kind::Uploaded;
        let disk = self.disk.clone().filter(|_| pinned);
        let fits = match &disk {
            Some(disk) => disk.find_room_for_upload(length).await,
            None => !pinned && length <= self.largest_object(Claim::Required, length),
        };
        if !fits {
            return Err(io::ErrorKind::StorageFull.into());
        }
        if length <= SMALL {
            return collect(&mut body, length).await;
        }
        let blob = match disk.clone() {
            Some(disk) => {
                write_patiently(move || disk.create_blob(Some(length), Class::Pinned)).await?
            }
            None => {
                self.create_blob(Some(length), length, Claim::Required)
                    .await?
            }
        };
        self.fill(&blob, &mut body, length, kind).await?;
        if let Some((disk, file)) = disk.zip(blob.file.clone()) {
            write_patiently(move || {
                file.sync()
                    .and_then(|()| disk.files.sync_folder(UnitKind::Blob))
            })
            .await?;
        }
        Ok(Content::Blocks(blob.blob))
    }

    /// Holds a body on its way elsewhere, for as long as the content lives. `None` if there is no
    /// room, and then nothing of it has been read.
    pub async fn stage(&self, body: &mut impl Chunks, length: u64) -> io::Result<Option<Content>> {
        if length <= SMALL {
            return collect(body, length).await.map(Some);
        }
        if length > self.largest_object(Claim::Required, length) {
            return Ok(None);
        }
        let Ok(blob) = self
            .create_blob(Some(length), length, Claim::Required)
            .await
        else {
            return Ok(None);
        };
        self.fill(&blob, body, length, Kind::Mirrored).await?;
        Ok(Some(Content::Blocks(blob.blob)))
    }

    /// Like [`Store::stage`], for a body of unknown length.
    pub async fn spool(&self, mut body: impl Chunks) -> io::Result<Content> {
        const BATCH: usize = 64 << 10;
        let mut pending = Vec::new();
        let mut writer: Option<Box<BlobWriter>> = None;
        while let Some(chunk) = body.next().await.transpose()? {
            pending.extend_from_slice(&chunk);
            let open = match writer.take() {
                Some(open) => open,
                None if pending.len() as u64 <= SMALL => continue,
                None => BlobWriter::new(self.create_blob(None, 0, Claim::Required).await?, 0),
            };
            writer = Some(if pending.len() < BATCH {
                open
            } else {
                open.write(vec![std::mem::take(&mut pending).into()], Kind::Mirrored)
                    .await?
            });
        }
        let Some(writer) = writer else {
            return Ok(Content::Inline(pending.into()));
        };
        let mut writer = writer.write(vec![pending.into()], Kind::Mirrored).await?;
        writer.finish();
        Ok(Content::Blocks(writer.open().blob().clone()))
    }

    async fn fill(
        &self,
        blob: &OpenBlob,
        body: &mut impl Chunks,
        length: u64,
        kind: Kind,
    ) -> io::Result<()> {
        let allowance = self.charge(BLOCK);
        let mut writer = BlobWriter::new(blob.clone(), 0);
        let mut chunks = Vec::new();
        let mut received = 0;
        while let Some(chunk) = body.next().await.transpose()? {
            received += chunk.len() as u64;
            chunks.push(chunk);
            if received > length {
                return Err(wrong_length());
            }
            if allowance.is_none() || received - writer.position() >= BLOCK || chunks.len() >= 32 {
                writer = writer.write(std::mem::take(&mut chunks), kind).await?;
            }
        }
        if writer.write(chunks, kind).await?.position() != length {
            return Err(wrong_length());
        }
        Ok(())
    }
}

async fn collect(body: &mut impl Chunks, length: u64) -> io::Result<Content> {
    let mut bytes = Vec::with_capacity(length as usize);
    while let Some(chunk) = body.next().await.transpose()? {
        if (bytes.len() + chunk.len()) as u64 > length {
            return Err(wrong_length());
        }
        bytes.extend_from_slice(&chunk);
    }
    if bytes.len() as u64 != length {
        return Err(wrong_length());
    }
    Ok(Content::Inline(bytes.into()))
}

fn wrong_length() -> io::Error {
    io::Error::new(
        io::ErrorKind::UnexpectedEof,
        "the body is not as long as was stated",
    )
}
