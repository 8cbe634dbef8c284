//! A set of groups that need attention.

/// A set of indices, in the order of their insertion. It costs nothing for those that are not in it.
pub(super) struct Worklist {
    indices: Vec<usize>,
    is_listed: Vec<bool>,
}

impl Worklist {
    pub(super) fn new(size: usize) -> Self {
        Self { indices: Vec::new(), is_listed: vec![false; size] }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.indices.is_empty()
    }

    pub(super) fn insert(&mut self, index: usize) {
        if !std::mem::replace(&mut self.is_listed[index], true) {
            self.indices.push(index);
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = usize> {
        self.indices.iter().copied()
    }

    pub(super) fn drain(&mut self) -> impl Iterator<Item = usize> {
        self.indices.drain(..).inspect(|&index| self.is_listed[index] = false)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_index_is_listed_once_until_it_is_drained() {
        let mut list = super::Worklist::new(3);
        for index in [2, 0, 2] {
            list.insert(index);
        }
        assert_eq!(Vec::from_iter(list.drain()), [2, 0]);
        list.insert(2);
        assert_eq!(Vec::from_iter(list.drain()), [2]);
    }
}
