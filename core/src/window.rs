//! A window on the bytes of writes that are under way, sized by how long they take.
//!
//! Whatever the bottleneck is, be it a link, a disk or a state machine, more bytes under way than it can
//! carry only wait in front of it. So the window grows while writes finish within a target, and shrinks when
//! they take longer. The bottleneck then stays busy, and the rest of the load waits where it can still be
//! refused. Clients and shards each keep one.

use std::{
    ops::{Index, IndexMut},
    time::Duration,
};

use crate::{Bundle, limits::KIB};

/// The bounds of a [`Window`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct WindowLimits {
    /// How long a write should take at most.
    pub target: Duration,
    /// The bytes that it starts with. They go out before anything is known, so a slow link must be able to
    /// carry them in good time.
    pub initial_bytes: usize,
    /// The bytes that it never goes below.
    pub least_bytes: usize,
    /// The bytes from which on a command is [large](SizeClass::Large).
    pub large_bytes: usize,
}

impl Default for WindowLimits {
    fn default() -> Self {
        let target = Duration::from_millis(500);
        Self { target, initial_bytes: 128 * KIB, least_bytes: 32 * KIB, large_bytes: 16 * KIB }
    }
}

impl WindowLimits {
    /// The class of a command of so many bytes.
    pub fn class(&self, bytes: usize) -> SizeClass {
        if bytes < self.large_bytes { SizeClass::Small } else { SizeClass::Large }
    }

    /// The class of a request, by the mean size of its commands.
    pub fn class_of(&self, commands: &Bundle) -> SizeClass {
        self.class(commands.as_bytes().len() / commands.len().max(1))
    }
}

/// Each class may fill a window by itself, so that neither can starve the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SizeClass {
    /// Most commands.
    Small,
    /// Those of which a few fill a window.
    Large,
}

impl SizeClass {
    /// Both, the one that goes first on a link first.
    pub const ALL: [Self; 2] = [Self::Small, Self::Large];
}

/// One value for each [`SizeClass`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BySize<T>(pub [T; 2]);

impl<T> Index<SizeClass> for BySize<T> {
    type Output = T;

    fn index(&self, class: SizeClass) -> &T {
        &self.0[class as usize]
    }
}

impl<T> IndexMut<SizeClass> for BySize<T> {
    fn index_mut(&mut self, class: SizeClass) -> &mut T {
        &mut self.0[class as usize]
    }
}

/// The bytes that are under way, and how many may be.
#[derive(Clone, Debug)]
pub struct Window {
    limits: WindowLimits,
    size: usize,
    used: BySize<usize>,
    /// How long writes have taken lately, in seconds.
    latency: f64,
}

impl Window {
    /// An empty window.
    pub fn new(limits: WindowLimits) -> Self {
        Self { limits, size: limits.initial_bytes, used: BySize::default(), latency: 0.0 }
    }

    /// Its bounds.
    pub fn limits(&self) -> &WindowLimits {
        &self.limits
    }

    /// Changes how long a write should take.
    pub fn set_target(&mut self, target: Duration) {
        self.limits.target = target;
    }

    /// The bytes that each class may have under way. The bound is soft.
    pub fn size(&self) -> usize {
        self.size
    }

    /// The bytes of this class that are under way.
    pub fn used(&self, class: SizeClass) -> usize {
        self.used[class]
    }

    /// Whether another request of this class may begin.
    pub fn has_room(&self, class: SizeClass) -> bool {
        self.used[class] < self.size
    }

    /// Counts a request that begins.
    pub fn take(&mut self, class: SizeClass, bytes: usize) {
        self.used[class] += bytes;
    }

    /// Stops counting a request, and learns nothing from it.
    pub fn release(&mut self, class: SizeClass, bytes: usize) {
        self.used[class] -= bytes;
    }

    /// Stops counting a request that has finished after `latency`. Over one window's worth of these, the size
    /// at most doubles or halves.
    pub fn finish(&mut self, class: SizeClass, bytes: usize, latency: Duration) {
        let (used, WindowLimits { target, initial_bytes, .. }) = (self.used[class], self.limits);
        let weight = (bytes as f64 / used as f64).min(1.0) / 2.0;
        self.latency += (latency.as_secs_f64() - self.latency) * weight;
        self.release(class, bytes);

        // A window far beyond what is used has never been tried, and would let a sudden flood in.
        let proven = initial_bytes.max(2 * used);
        let slack = 1.0 - latency.as_secs_f64() / target.as_secs_f64().max(f64::MIN_POSITIVE);
        if slack < 0.0 {
            self.size = self.size.min(proven);
            self.shrink((bytes as f64 * (-slack).min(0.5)) as usize);
        } else if self.size < proven {
            self.size = proven.min(self.size + (bytes as f64 * slack) as usize);
        }
    }

    /// Makes it smaller by `bytes`, though by no more than half.
    pub fn shrink(&mut self, bytes: usize) {
        self.size = (self.size - bytes.min(self.size / 2)).max(self.limits.least_bytes);
    }

    /// How long writes have taken lately.
    pub fn latency(&self) -> Duration {
        Duration::from_secs_f64(self.latency)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::{SizeClass::*, *};
    use crate::limits::MIB;

    /// Keeps the window full in front of a bottleneck. Returns the last latency, and the share of the second
    /// half of the time for which the bottleneck was busy.
    fn saturate(window: &mut Window, bytes_a_second: f64, request: usize, round_trip: f64) -> (f64, f64) {
        let (mut under_way, mut now, mut free_at, mut carried) = (VecDeque::new(), 0.0, 0.0, 0);
        loop {
            while window.has_room(Small) {
                window.take(Small, request);
                free_at = f64::max(free_at, now) + request as f64 / bytes_a_second;
                under_way.push_back((now, free_at + round_trip));
            }
            let begun;
            (begun, now) = under_way.pop_front().unwrap();
            window.finish(Small, request, Duration::from_secs_f64(now - begun));
            carried += if now > 30.0 { request } else { 0 };
            if now > 60.0 {
                return (now - begun, carried as f64 / bytes_a_second / 30.0);
            }
        }
    }

    #[test]
    fn it_keeps_any_bottleneck_busy_with_a_queue_as_long_as_the_target() {
        for (rate, request) in [(200e3, 1000), (5e6, 128 * KIB), (500e6, 128 * KIB)] {
            for round_trip in [0.001, 0.3] {
                let mut window = Window::new(WindowLimits::default());
                let (latency, busy) = saturate(&mut window, rate, request, round_trip);
                assert!((0.4..0.6).contains(&latency) && busy > 0.98, "{rate}: {latency} {busy}");
                assert!((0.4..0.6).contains(&window.latency().as_secs_f64()), "{rate}");
            }
        }
    }

    #[test]
    fn a_light_load_does_not_grow_it() {
        let mut window = Window::new(WindowLimits::default());
        for _ in 0..10_000 {
            window.take(Small, 1000);
            window.finish(Small, 1000, Duration::from_millis(1));
        }
        assert_eq!(window.size(), window.limits().initial_bytes);
    }

    #[test]
    fn large_commands_leave_room_for_small_ones() {
        let mut window = Window::new(WindowLimits::default());
        window.take(Large, 3 * MIB);
        assert!(!window.has_room(Large) && window.has_room(Small));
    }
}
