//! What a run's acknowledged writes would survive, to be read beside its speed.

use loggos::Mode;

pub(super) struct Risk {
    pub(super) label: &'static str,
    pub(super) text: String,
    pub(super) loses_writes: bool,
}

/// Those of a cluster whose groups have so many `replicas`.
pub(super) fn risks(mode: Mode, replicas: usize) -> [Risk; 3] {
    let (majority, is_winter) = (replicas / 2 + 1, mode == Mode::Winter);
    let place = match mode {
        Mode::Winter => format!("RAM of {majority} of {replicas} nodes"),
        Mode::Summer => "most shared disks".into(),
        _ => format!("disks of {majority} of {replicas} nodes"),
    };
    let (one_dies, loses_writes) = match replicas - if mode == Mode::Summer { 1 } else { majority } {
        0 if is_winter && replicas == 1 => ("ALL DATA IS LOST", true),
        0 if is_winter => ("stops, needs recovery", false),
        0 => ("stops, loses nothing", false),
        _ => ("goes on, loses nothing", false),
    };
    let all_die = if is_winter { "ALL DATA IS LOST" } else { "loses nothing" };
    [
        Risk { label: "a write is in", text: place, loses_writes: false },
        Risk { label: "if one node dies", text: one_dies.into(), loses_writes },
        Risk { label: "if all lose power", text: all_die.into(), loses_writes: is_winter },
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn they_follow_from_the_mode_and_the_replicas() {
        let texts = |mode, replicas| risks(mode, replicas).map(|risk| risk.text).join("; ");
        assert_eq!(texts(Mode::ForcedLog, 5), "disks of 3 of 5 nodes; goes on, loses nothing; loses nothing");
        assert_eq!(texts(Mode::ForcedLog, 2), "disks of 2 of 2 nodes; stops, loses nothing; loses nothing");
        assert_eq!(texts(Mode::Summer, 2), "most shared disks; goes on, loses nothing; loses nothing");
        assert_eq!(texts(Mode::Winter, 3), "RAM of 2 of 3 nodes; goes on, loses nothing; ALL DATA IS LOST");
        assert_eq!(texts(Mode::Winter, 1), "RAM of 1 of 1 nodes; ALL DATA IS LOST; ALL DATA IS LOST");
    }
}
