//! Each storage engine alone, with one group's work: random overwrites, a `kill -9`, and flipped bits.

use std::{
    env, fs,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    process::Command,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use clap::ValueEnum;

use super::contenders::{Contender, Kind};
use crate::{child::Child, findings::Findings, rig::Rig, sample::Sample};

const VALUE: [u8; 128] = [0x5a; 128];
/// What one of twelve groups gets in a second, at 48,000 writes a second.
const BATCH: u32 = 4000;
const FLIPS: usize = 20;
const RESULT: &str = "result";

pub(super) async fn measure(rig: &Rig, keys: u32, findings: &mut Findings) -> anyhow::Result<()> {
    let results = rig.in_turns(Kind::value_variants(), async |&kind| round(rig, kind, keys).await).await?;
    let description = format!(
        "{keys} keys are written, and then overwritten at random in commits of {BATCH}, until a `kill -9`. Then {FLIPS} \
         bits in values are flipped, and all keys are read."
    );
    let measures =
        ["writes a second", "bytes to the disk for each", "ms to open after the kill", "wrong values read"];
    for (&kind, rounds) in Kind::value_variants().iter().zip(results) {
        findings.begin(&name(kind), &description);
        for (index, measure) in measures.iter().enumerate() {
            findings.figure(measure, &Sample::of(&rounds, |figures| Some(figures[index])));
        }
    }
    Ok(())
}

fn name(kind: Kind) -> String {
    kind.to_possible_value().expect("none is skipped").get_name().into()
}

async fn round(rig: &Rig, kind: Kind, keys: u32) -> anyhow::Result<[f64; 4]> {
    let folder = loadgen::scratch(&rig.flags("")?, true)?;
    let mut command = Command::new(env::current_exe()?);
    command.args(["disk", "--contender", &name(kind), "--folder"]).arg(folder.path());
    command.args([format!("--keys={}", keys * 2), format!("--duration={}", rig.duration)]);
    let mut child = Child::start("the contender", &mut command)?;
    child.wait_for("measured", Duration::from_secs(600) + *rig.duration).await?;
    child.kill()?;
    let [rate, bytes]: [f64; 2] = serde_json::from_slice(&fs::read(folder.path().join(RESULT))?)?;

    let start = Instant::now();
    let contender = Contender::open(kind, folder.path())?;
    ensure!(contender.get(0)?.is_some(), "{} has lost a key", name(kind));
    let opened = start.elapsed();
    drop(contender);

    flip_bits(folder.path())?;
    let wrong = Contender::open(kind, folder.path()).map_or(0, |contender| {
        (0..keys)
            .filter(|&key| contender.get(key.into()).is_ok_and(|found| found != Some(VALUE.into())))
            .count()
    });
    Ok([rate, bytes, opened.as_secs_f64() * 1e3, wrong as f64])
}

/// The contender's own process. It goes on writing until it is killed.
pub(super) fn work(kind: Kind, folder: &Path, keys: u32, duration: Duration) -> anyhow::Result<()> {
    let (mut contender, keys) = (Contender::open(kind, folder)?, u64::from(keys));
    for first in (0..keys).step_by(100_000) {
        contender.commit(first..keys.min(first + 100_000), &VALUE)?;
    }
    let mut overwrite = || contender.commit((0..BATCH).map(|_| fastrand::u64(..keys)), &VALUE);
    let (start, before, mut writes) = (Instant::now(), written_bytes()?, 0.0);
    while start.elapsed() < duration {
        overwrite()?;
        writes += f64::from(BATCH);
    }
    let figures = [writes / start.elapsed().as_secs_f64(), (written_bytes()? - before) / writes];
    fs::write(folder.join(RESULT), serde_json::to_vec(&figures)?)?;
    println!("measured");
    // In case nobody is left to kill it.
    while start.elapsed() < duration + Duration::from_secs(10) {
        overwrite()?;
    }
    Ok(())
}

fn written_bytes() -> anyhow::Result<f64> {
    let counts = fs::read_to_string("/proc/self/io")?;
    Ok(counts
        .lines()
        .find_map(|line| line.strip_prefix("wchar: "))
        .context("it has no count of writes")?
        .parse()?)
}

/// Flips a bit in so many values, somewhere in the folder's files.
fn flip_bits(folder: &Path) -> anyhow::Result<()> {
    let (files, mut flips) = (files(folder)?, 0);
    for _ in 0..FLIPS * 1000 {
        let file =
            fs::File::options().read(true).write(true).open(fastrand::choice(&files).context("no files")?)?;
        let (offset, mut bytes) = (fastrand::u64(..=file.metadata()?.len()), [0; 8]);
        if flips < FLIPS && file.read_exact_at(&mut bytes, offset).is_ok() && bytes == VALUE[..8] {
            file.write_all_at(&[VALUE[0] ^ 1], offset)?;
            flips += 1;
        }
    }
    ensure!(flips == FLIPS, "no values were found in the files");
    Ok(())
}

fn files(folder: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let mut all = Vec::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        all.extend(if path.is_dir() { files(&path)? } else { vec![path] });
    }
    Ok(all)
}
