//! One value for each resolver, or the reason why it has none. A resolver that fails a step drops
//! out of that row, and the others go on.

use std::thread;

use anyhow::Result;

use crate::resolver::{Program, Resolver};

pub struct Lineup<T>(pub Vec<(Resolver, Result<T, String>)>);

impl<T> Lineup<T> {
    pub fn new(resolvers: Vec<Resolver>, mut make: impl FnMut(&Resolver) -> Result<T>) -> Self {
        let made = resolvers.into_iter().map(|resolver| {
            let value = make(&resolver).map_err(reason);
            (resolver, value)
        });
        Self(made.collect())
    }

    /// Like [`Self::new`], with a thread for each resolver.
    pub fn at_once(resolvers: Vec<Resolver>, make: impl Fn(&Resolver) -> Result<T> + Sync) -> Self
    where
        T: Send,
    {
        let mut values = at_once(&resolvers, make).into_iter();
        Self::new(resolvers, |_| values.next().expect("there is a value for each resolver"))
    }

    pub fn then<'a, U>(&'a self, step: impl Fn(&'a T) -> Result<U>) -> Lineup<U> {
        let next = self.0.iter().map(|(resolver, value)| {
            let value = value.as_ref().map_err(String::clone);
            (resolver.clone(), value.and_then(|value| step(value).map_err(reason)))
        });
        Lineup(next.collect())
    }

    pub fn map<U>(&self, step: impl Fn(&T) -> U) -> Lineup<U> {
        self.then(|value| Ok(step(value)))
    }

    /// The resolvers that have not failed, with their values.
    pub fn values(&self) -> impl Iterator<Item = (&Resolver, &T)> {
        self.0.iter().filter_map(|(resolver, value)| Some((resolver, value.as_ref().ok()?)))
    }

    /// The value of one resolver, unless it has failed.
    pub fn get(&self, resolver: &Resolver) -> Option<&T> {
        self.values().find(|(other, _)| *other == resolver).map(|(_, value)| value)
    }

    /// Keeps only the resolvers that pass `test`.
    pub fn only(mut self, test: impl Fn(&Resolver) -> bool) -> Self {
        self.0.retain(|(resolver, _)| test(resolver));
        self
    }

    pub fn of(&self, program: Program) -> impl Iterator<Item = (&Resolver, &T)> {
        self.values().filter(move |(resolver, _)| resolver.program == program)
    }
}

/// Gives every server of every row one turn in each round, so that drift in the machine's speed
/// falls on all alike. Odd rounds run backwards, so that no one always follows the same neighbour.
pub fn interleave<S, T>(
    rounds: u32,
    rows: &[Lineup<S>],
    turn: impl Fn(&S) -> Result<T>,
) -> Vec<Lineup<Vec<T>>> {
    let mut results: Vec<_> = rows.iter().map(|row| row.map(|_| Vec::new())).collect();
    let servers = rows.iter().flat_map(|row| &row.0);
    let mut order: Vec<_> = servers.zip(results.iter_mut().flat_map(|row| &mut row.0)).collect();
    for _ in 0..rounds {
        for ((_, server), (_, result)) in &mut order {
            let (Ok(server), Ok(turns)) = (server, &mut *result) else {
                continue;
            };
            match turn(server) {
                Ok(measured) => turns.push(measured),
                Err(error) => *result = Err(reason(error)),
            }
        }
        order.reverse();
    }
    results
}

/// Maps `items` with a thread for each.
pub fn at_once<I: Sync, T: Send>(items: &[I], work: impl Fn(&I) -> T + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let threads: Vec<_> = items.iter().map(|item| scope.spawn(|| work(item))).collect();
        threads.into_iter().map(|thread| thread.join().expect("a run does not panic")).collect()
    })
}

fn reason(error: anyhow::Error) -> String {
    format!("{error:#}")
}
