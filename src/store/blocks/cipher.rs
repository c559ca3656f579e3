//! Sealing and opening blocks: nonce, ciphertext, tag, bound to their version and number.

use std::io;

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use bytes::Buf;

use super::layout::{Layout, NONCE, TAG};
use crate::store::keys::{Key, VersionId};

pub struct BlockCipher {
    key: LessSafeKey,
    version: VersionId,
    layout: Layout,
}

impl BlockCipher {
    pub fn new(key: &Key, version: VersionId, layout: Layout) -> Option<Self> {
        Some(Self {
            key: LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &**key).ok()?),
            version,
            layout,
        })
    }

    fn context(&self, block: u32) -> Aad<[u8; 28]> {
        let mut context = [0; 28];
        context[..24].copy_from_slice(&self.version.0);
        context[24..].copy_from_slice(&block.to_be_bytes());
        Aad::from(context)
    }

    /// Fills `slots` from `content`. Each write draws new nonces, since a block that is fetched
    /// again may come back different.
    pub fn seal(&self, first: u32, content: &mut impl Buf, slots: &mut [u8]) -> io::Result<()> {
        let slots = slots.chunks_mut(self.layout.slot as usize);
        let mut nonces = vec![[0; NONCE]; slots.len()];
        getrandom::fill(nonces.as_flattened_mut()).map_err(io::Error::other)?;
        for ((block, slot), nonce) in (first..).zip(slots).zip(nonces) {
            let size =
                slot.len().checked_sub(NONCE + TAG).filter(|&size| size <= content.remaining());
            let size = size.ok_or(io::ErrorKind::UnexpectedEof)?;
            slot[..NONCE].copy_from_slice(&nonce);
            let (text, tag) = slot[NONCE..].split_at_mut(size);
            let (nonce, context) = (Nonce::assume_unique_for_key(nonce), self.context(block));
            let sealed = if let Some(whole) = content.chunk().get(..size) {
                self.key
                    .seal_out_of_place_scatter(nonce, context, whole, text, &[], tag)
                    .map(|()| content.advance(size))
            } else {
                content.copy_to_slice(text);
                self.key
                    .seal_in_place_separate_tag(nonce, context, text)
                    .map(|made| tag.copy_from_slice(made.as_ref()))
            };
            sealed.map_err(|_| io::Error::other("AES-GCM refused a block"))?;
        }
        Ok(())
    }

    /// Opens `slots` into `content`. The error is the first block that fails its tag.
    pub fn open(&self, first: u32, slots: &[u8], content: &mut [u8]) -> Result<(), u32> {
        let mut slots = slots.chunks(self.layout.slot as usize);
        for (block, plain) in (first..).zip(content.chunks_mut(self.layout.payload() as usize)) {
            let (nonce, rest) =
                slots.next().and_then(<[u8]>::split_first_chunk::<NONCE>).ok_or(block)?;
            let (text, tag) = rest.split_last_chunk::<TAG>().ok_or(block)?;
            let nonce = Nonce::assume_unique_for_key(*nonce);
            self.key
                .open_separate_gather(nonce, self.context(block), text, tag, plain)
                .map_err(|_| block)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use aes_gcm::aead::{Aead, Payload};
    use aes_gcm::{Aes256Gcm, KeyInit};

    use super::*;

    const LAYOUT: Layout = Layout { slot: 64, region_blocks: 1, chunk_blocks: 1 };
    const CONTENT: &[u8; 50] = b"thirty-six bytes fill the first one,then 14 follow";

    fn cipher(version: u8) -> BlockCipher {
        BlockCipher::new(&Key::new([7; 32]), VersionId([version; 24]), LAYOUT).unwrap()
    }

    fn sealed() -> Vec<u8> {
        let mut slots = vec![0; 64 + 14 + NONCE + TAG];
        cipher(1).seal(5, &mut CONTENT[..40].chain(&CONTENT[40..]), &mut slots).unwrap();
        slots
    }

    #[test]
    fn a_second_implementation_opens_blocks() {
        for (block, (slot, plain)) in (5u32..).zip(sealed().chunks(64).zip(CONTENT.chunks(36))) {
            let (nonce, msg) = slot.split_first_chunk::<NONCE>().unwrap();
            let aad = &[&[1; 24][..], &block.to_be_bytes()].concat();
            assert_eq!(
                Aes256Gcm::new(&[7; 32].into())
                    .decrypt(nonce.into(), Payload { msg, aad })
                    .unwrap(),
                plain
            );
        }
    }

    #[test]
    fn a_block_opens_only_in_its_own_place() {
        let (slots, mut content) = (sealed(), [0; 50]);
        assert_eq!(cipher(1).open(6, &slots, &mut content), Err(6));
        assert_eq!(cipher(2).open(5, &slots, &mut content), Err(5));
        assert_eq!(cipher(1).open(5, &slots[..slots.len() - 1], &mut content), Err(6));
        assert_eq!((cipher(1).open(5, &slots, &mut content), &content), (Ok(()), CONTENT));
    }

    #[test]
    fn writing_a_block_again_uses_a_new_nonce() {
        assert_ne!(sealed()[..NONCE], sealed()[..NONCE]);
    }
}
