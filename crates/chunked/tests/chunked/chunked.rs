//! Compressed and encrypted files.

use dafs_layers::Result;
use fastrand::Rng;

use crate::medium::{Medium, STACKS, Stack, noise, text};

/// Makes a random change to `model`, and then to the file. It is always one record.
fn change(stack: &Stack<'_>, model: &mut Vec<u8>, span: usize, random: &mut Rng) -> Result<()> {
    let at = if random.bool() { random.usize(..span) } else { model.len() % span };
    let len = 1 + random.usize(..[100, 5000, 150_000][random.clone().usize(..3)]);
    let len = len.min((1 << 20) - at % (1 << 20));
    if random.u8(..10) == 0 {
        model.resize(at + 1, 0);
        return stack.top(|file, below| file.set_len(below, at as u64 + 1));
    }
    let data = if random.bool() { noise(len, random) } else { text(len.min(9000)) };
    model.resize(model.len().max(at + data.len()), 0);
    model[at..at + data.len()].copy_from_slice(&data);
    stack.write(&data, at)
}

fn stored(layers: &[&str], contents: &[u8], piece: usize) -> Medium {
    let medium = Medium::default();
    let stack = Stack::new(layers, &medium);
    for (number, data) in contents.chunks(piece).enumerate() {
        stack.write(data, number * piece).unwrap();
    }
    stack.finish().unwrap();
    medium
}

fn assert_holes_are_zeros(stack: &Stack<'_>, model: &[u8]) {
    let mut hole = 0;
    while hole < model.len() {
        let data = stack.top(|file, below| file.next_data(below, hole as u64)).unwrap();
        let end = data.map_or(model.len(), |data| data as usize);
        assert!(model[hole..end].iter().all(|&byte| byte == 0), "a hole at {hole} has data");
        let next = stack.top(|file, below| file.next_hole(below, end as u64)).unwrap();
        assert!(next.is_some() == data.is_some() && next.is_none_or(|next| next > end as u64));
        hole = next.map_or(model.len(), |next| next as usize);
    }
}

#[test]
fn two_writers_in_turn_agree_with_a_model() {
    for (seed, layers) in STACKS.iter().enumerate() {
        let (random, medium, mut model) =
            (&mut Rng::with_seed(seed as u64), Medium::default(), vec![]);
        let stacks = [Stack::new(layers, &medium), Stack::new(layers, &medium)];
        for step in 0..250 {
            let stack = &stacks[step / 7 % 2];
            stack.catch_up();
            change(stack, &mut model, 400_000, random).unwrap();
            match random.u8(..20) {
                0 => stack.finish().unwrap(),
                1 => stack.sync().unwrap(),
                2 => {
                    let (from, len) = (random.usize(..model.len()), random.usize(..100_000));
                    model.iter_mut().skip(from).take(len).for_each(|byte| *byte = 0);
                    let range = from as u64..(from + len) as u64;
                    stack.top(|file, below| file.zero(below, range)).unwrap();
                }
                3..6 => assert!(stack.contents().unwrap() == model, "{layers:?}, step {step}"),
                6..12 => assert_holes_are_zeros(stack, &model),
                _ => {}
            }
        }
        assert!(Stack::new(layers, &medium).contents().unwrap() == model, "{layers:?}");
    }
}

#[test]
fn a_crash_leaves_the_file_as_it_was_at_some_time_since_its_last_sync() {
    for seed in 0..90 {
        let (random, layers) = (&mut Rng::with_seed(seed), STACKS[seed as usize % 3]);
        // Only a large file has its holes filled.
        let span = if seed % 10 == 0 { 1_500_000 } else { 150_000 };
        let mut model = if seed % 10 == 0 { noise(span, random) } else { vec![] };
        let medium = Medium::holding(&stored(layers, &model, 1 << 20).bytes.borrow());
        let stack = Stack::new(layers, &medium);
        let mut allowed = vec![model.clone()];
        medium.calls_left.set(Some(random.u32(..120)));
        loop {
            let done = match random.u8(..8) {
                0 => stack.finish(),
                1 => stack.sync().map(|()| allowed = vec![model.clone()]),
                _ => {
                    let done = change(&stack, &mut model, span, random);
                    allowed.push(model.clone());
                    done
                }
            };
            if done.is_err() {
                break;
            }
        }
        for _ in 0..3 {
            let left = medium.after_crash(random);
            let stack = Stack::new(layers, &left);
            let mut found = stack.contents().unwrap_or_else(|e| panic!("seed {seed}: {e}"));
            assert!(allowed.contains(&found), "seed {seed}");
            change(&stack, &mut found, span, random).unwrap();
            assert!(Stack::new(layers, &left).contents().unwrap() == found, "seed {seed}");
        }
    }
}

#[test]
fn a_header_of_which_a_crash_kept_only_the_size_is_an_empty_file() {
    for (layer, header) in [("compress", 121), ("encrypt", 144)] {
        let medium = Medium::holding(&vec![0; header]);
        let stack = Stack::new(&[layer], &medium);
        assert_eq!(stack.contents().unwrap(), b"");
        stack.write(b"new", 0).unwrap();
        assert_eq!(Stack::new(&[layer], &medium).contents().unwrap(), b"new");
    }
}

#[test]
fn a_writer_syncs_another_writers_log_once_before_it_adds_to_it() {
    let medium = Medium::default();
    let writers = [(); 2].map(|()| Stack::new(&["encrypt"], &medium));
    writers[0].write(b"first", 0).unwrap();
    for writer in writers.iter().rev() {
        let before = medium.syncs.get();
        writer.catch_up();
        (0..3).for_each(|at| writer.write(b"next", at).unwrap());
        assert_eq!(medium.syncs.get() - before, 1);
    }
}

#[test]
fn text_shrinks_and_noise_barely_grows() {
    let (words, random) = (text(2 << 20), noise(2 << 20, &mut Rng::with_seed(1)));
    for layers in STACKS {
        for piece in [4096, 10_000, 1 << 20] {
            let len = stored(layers, &random, piece).len();
            assert!(len < random.len() * 103 / 100, "{layers:?} by {piece}: {len}");
        }
        let medium = stored(layers, &words, 10_000);
        assert_eq!(medium.len() < words.len() / 8, layers.contains(&"compress"));
        let shows = medium.bytes.borrow().windows(9).any(|bytes| bytes == b"brown fox");
        assert!(!shows || !layers.contains(&"encrypt"));
    }
}

#[test]
fn the_space_of_rewritten_and_truncated_chunks_is_reclaimed() {
    let (random, size) = (&mut Rng::with_seed(2), 1_500_000);
    for layers in STACKS {
        let medium = stored(layers, &noise(size, random), size);
        let stack = Stack::new(layers, &medium);
        for _ in 0..150 {
            let len = random.usize(1..200_000);
            stack.write(&noise(len, random), random.usize(..size - len)).unwrap();
            assert!(medium.len() < size * 6, "{layers:?}: {}", medium.len());
        }
        stack.finish().unwrap();
        assert!(medium.len() < size * 13 / 10, "{layers:?}: {}", medium.len());
        stack.top(|file, below| file.set_len(below, 1000)).unwrap();
        stack.finish().unwrap();
        assert!(medium.len() < 10_000, "{layers:?}: {}", medium.len());
    }
}

#[test]
fn a_small_file_that_is_written_at_once_takes_two_syncs() {
    for layers in STACKS {
        let medium = stored(layers, &noise(10_000, &mut Rng::with_seed(4)), 10_000);
        assert_eq!(medium.syncs.get(), 2, "{layers:?}");
        assert!(medium.len() < 11_000, "{layers:?}: {}", medium.len());
    }
}

#[test]
fn a_hole_takes_no_space() {
    for layers in STACKS {
        let medium = Medium::default();
        Stack::new(layers, &medium).write(b"far", 1 << 60).unwrap();
        let (stack, mut bytes) = (Stack::new(layers, &medium), [1; 8]);
        stack.finish().unwrap();
        assert_eq!(stack.top(|file, below| file.read(below, &mut bytes, (1 << 60) - 2)), Ok(5));
        assert_eq!(&bytes[..5], b"\0\0far");
        assert!(medium.len() < 1000);
        assert_eq!(stack.write(b"x", i64::MAX as usize).unwrap_err().errno, libc::EFBIG);
    }
}

#[test]
fn any_changed_byte_or_missing_end_is_an_error() {
    for layers in STACKS {
        let bytes = stored(layers, &text(700), 100).bytes.take();
        let failure =
            |bytes: &[u8]| Stack::new(layers, &Medium::holding(bytes)).contents().unwrap_err();
        for at in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[at] ^= 1;
            let why = failure(&changed).message;
            assert!(why.contains("changed") || at < 28, "{layers:?} at {at}: {why}");
            let why = failure(&bytes[..at.max(1)]).message;
            assert!(why.contains("cut off") || at < 8, "{layers:?} at {at}: {why}");
        }
    }
}

#[test]
fn damage_to_a_synced_write_is_not_taken_for_a_crash() {
    for layers in STACKS {
        let medium = stored(layers, &noise(100_000, &mut Rng::with_seed(3)), 1 << 20);
        let stack = Stack::new(layers, &medium);
        stack.write(b"in the log", 5).unwrap();
        stack.sync().unwrap();
        *medium.bytes.borrow_mut().last_mut().unwrap() ^= 1;
        assert!(Stack::new(layers, &medium).contents().unwrap_err().message.contains("changed"));
    }
}

#[test]
fn a_chunk_is_valid_only_in_its_own_file_and_place() {
    const FIRST: usize = 144;
    const SEALED: usize = (16 << 10) + 40;
    let contents = vec![b'a'; 32 << 10];
    let [ours, other] = [(); 2].map(|()| stored(&["encrypt"], &contents, 1000).bytes.take());
    assert_ne!(ours[FIRST..][..SEALED], ours[FIRST + SEALED..][..SEALED]);
    for stranger in [&other[FIRST..][..SEALED], &ours[FIRST + SEALED..][..SEALED]] {
        let medium = Medium::holding(&ours);
        medium.bytes.borrow_mut()[FIRST..][..SEALED].copy_from_slice(stranger);
        let why = Stack::new(&["encrypt"], &medium).contents().unwrap_err().message;
        assert!(why.contains("the chunk at offset 0"), "{why}");
    }
}

#[test]
fn a_refusal_names_its_cause_and_changes_nothing() {
    let encrypted = stored(&["encrypt"], b"secret", 10).bytes.take();
    let mut newer = encrypted.clone();
    newer[8] = 2;
    for (bytes, layer, key, cause) in [
        (&encrypted[..], "encrypt", [8; 32], "wrong key"),
        (&encrypted, "compress", [7; 32], "stored by the encrypt layer"),
        (&newer, "encrypt", [7; 32], "version 2, which is newer"),
        (b"x", "encrypt", [7; 32], "plain file"),
        (&[0; 5000], "compress", [7; 32], "plain file"),
    ] {
        let medium = Medium::holding(bytes);
        let stack = Stack::keyed(&[layer], &medium, &key);
        assert!(stack.contents().unwrap_err().message.contains(cause), "{cause}");
        assert!(stack.write(b"more", 3).unwrap_err().message.contains(cause), "{cause}");
        assert_eq!(*medium.bytes.borrow(), bytes);
    }
}
