//! Taking in a body that a client sends, in bounded memory.

use std::io;

use bytes::Bytes;
use futures_util::StreamExt;

use super::blocking::write_patiently;
use super::codec::Class;
use super::files::UnitKind;
use super::{BLOCK, BlobWriter, Claim, Content, Kind, SMALL, Store};
use crate::protocol::Body;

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
        let wrong_length = || {
            io::Error::new(
                io::ErrorKind::UnexpectedEof,
                "the body is not as long as was stated",
            )
        };
        if length <= SMALL {
            let bytes = body
                .collect(length as usize)
                .await?
                .filter(|bytes| bytes.len() as u64 == length)
                .ok_or_else(wrong_length)?;
            return Ok(Content::Inline(Bytes::copy_from_slice(&bytes)));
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
        if let Some((disk, file)) = disk.zip(blob.file.clone()) {
            write_patiently(move || {
                file.sync()
                    .and_then(|()| disk.files.sync_folder(UnitKind::Blob))
            })
            .await?;
        }
        Ok(Content::Blocks(blob.blob))
    }
}
