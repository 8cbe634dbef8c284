//! What watches cost while their keys are quiet.

use crate::{findings::Findings, rig::Rig, sample::Sample};

const WATCHED: &str = "--watches=1000";

pub(super) async fn measure(rig: &Rig, findings: &mut Findings) -> anyhow::Result<()> {
    let runs = rig.in_turns(&["", WATCHED], async |words| rig.run(words).await).await?;
    let [alone, watched] = [0, 1].map(|case| Sample::rate(&runs[case]));
    findings.begin("watches", &format!("The default load, with and without `{WATCHED}`."));
    findings.figure("writes a second, with no watch", &alone);
    findings.figure("writes a second, with the watches", &watched);
    findings.figure("their ratio", &(&watched / &alone));
    Ok(())
}
