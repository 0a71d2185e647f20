//! Takes one option from each of many lists, for the least total cost within a total size.

/// The cells of the table, over all lists, and in each.
const CELLS: [usize; 2] = [1 << 25, 1 << 16];

#[derive(Clone, Copy, Debug)]
pub(crate) struct Offer {
    pub(crate) size: u64,
    pub(crate) cost: f64,
    /// Whether it is to be taken only where it gains much.
    pub(crate) is_avoided: bool,
}

/// As [`cheapest`], but it does without the avoided options if the others fit, and cost at most
/// `worth` times as much.
#[cfg_attr(not(feature = "llm"), allow(dead_code))]
pub(crate) fn cheapest_avoiding(lists: &[Vec<Offer>], budget: u64, worth: f64) -> Vec<usize> {
    let best = cheapest(lists, budget);
    if !lists
        .iter()
        .zip(&best)
        .any(|(list, &taken)| list[taken].is_avoided)
    {
        return best;
    }
    // The places of each list's other options, or of all if it has no other.
    let places = Vec::from_iter(lists.iter().map(|list| {
        let has_no_other = list.iter().all(|offer| offer.is_avoided);
        Vec::from_iter((0..list.len()).filter(|&place| has_no_other || !list[place].is_avoided))
    }));
    let others = lists.iter().zip(&places);
    let others = Vec::from_iter(
        others.map(|(list, places)| Vec::from_iter(places.iter().map(|&place| list[place]))),
    );
    if others.iter().map(|list| smallest(list)).sum::<u64>() > budget {
        return best;
    }
    let cost = |choice: &[usize]| -> f64 {
        lists
            .iter()
            .zip(choice)
            .map(|(list, &option)| list[option].cost)
            .sum()
    };
    let plain = cheapest(&others, budget).into_iter().zip(&places);
    let plain = Vec::from_iter(plain.map(|(option, places)| places[option]));
    match cost(&plain) <= worth * cost(&best) {
        true => plain,
        false => best,
    }
}

fn smallest(list: &[Offer]) -> u64 {
    list.iter().map(|offer| offer.size).min().unwrap_or(0)
}

/// The place of the option taken from each list, which has fewer than 65,536. The smallest must fit together.
///
/// Dynamic programming is exact if what options add to the smallest size has a large enough common
/// divisor. Otherwise it rounds that up, and the spare bytes then go where they gain the most.
pub(super) fn cheapest(lists: &[Vec<Offer>], budget: u64) -> Vec<usize> {
    let extras =
        |list: &Vec<Offer>| Vec::from_iter(list.iter().map(|offer| offer.size - smallest(list)));
    let extras = Vec::from_iter(lists.iter().map(extras));
    let most: u64 = extras.iter().filter_map(|extras| extras.iter().max()).sum();
    let mut spare = most.min(budget - lists.iter().map(|list| smallest(list)).sum::<u64>());
    let cells = (CELLS[0] / lists.len().max(1)).min(CELLS[1]) as u64;
    let unit = extras
        .iter()
        .flatten()
        .copied()
        .fold(0, divisor)
        .max(spare.div_ceil(cells))
        .max(1);
    let width = |extra: u64| extra.div_ceil(unit) as usize;

    // The least cost of the lists so far within each number of units, and the options behind it.
    let (mut least, mut taken) = (vec![0.0; (spare / unit) as usize + 1], Vec::new());
    for (list, extras) in lists.iter().zip(&extras) {
        let (mut next, mut options) = (vec![f64::INFINITY; least.len()], vec![0u16; least.len()]);
        for (option, (offer, &extra)) in (0..).zip(list.iter().zip(extras)) {
            let cells = next.iter_mut().zip(&mut options).skip(width(extra));
            for ((best, chosen), before) in cells.zip(&least) {
                if before + offer.cost < *best {
                    (*best, *chosen) = (before + offer.cost, option);
                }
            }
        }
        least = next;
        taken.push(options);
    }
    let (mut cell, mut choice) = (least.len() - 1, vec![0; lists.len()]);
    for (index, options) in taken.iter().enumerate().rev() {
        choice[index] = options[cell].into();
        cell -= width(extras[index][choice[index]]);
        spare -= extras[index][choice[index]];
    }

    loop {
        let upgrades = lists.iter().enumerate().flat_map(|(index, list)| {
            let now = list[choice[index]];
            let is_better = move |(_, offer): &(usize, &Offer)| {
                offer.cost < now.cost && offer.size <= now.size + spare
            };
            list.iter()
                .enumerate()
                .filter(is_better)
                .map(move |(option, offer)| {
                    let added = offer.size.saturating_sub(now.size).max(1);
                    ((now.cost - offer.cost) / added as f64, index, option)
                })
        });
        let Some((_, index, option)) = upgrades.max_by(|a, b| a.0.total_cmp(&b.0)) else {
            return choice;
        };
        spare = spare + lists[index][choice[index]].size - lists[index][option].size;
        choice[index] = option;
    }
}

/// The greatest common one.
pub(super) fn divisor(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { divisor(b, a % b) }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn an_avoided_option_is_taken_only_if_it_is_needed_or_gains_enough() {
        let offers = |pairs: &[(u64, f64)]| {
            Vec::from_iter(pairs.iter().map(|&(size, cost)| Offer {
                size,
                cost,
                is_avoided: size == 1,
            }))
        };
        let lists = [
            offers(&[(2, 1.0), (1, 2.0)]),
            offers(&[(2, 10.0), (3, 8.0)]),
        ];
        let choice = |budget, worth| cheapest_avoiding(&lists, budget, worth);
        // In 4 bytes, it costs 10 with the option and 11 without.
        assert_eq!(choice(4, 1.05), [1, 1]);
        assert_eq!(choice(4, 1.15), [0, 0]);
        assert_eq!(choice(3, 100.0), [1, 0]);
    }

    #[test]
    fn it_finds_what_trying_every_choice_finds() {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(0);
        for case in 0..200 {
            // Every other case has sizes that must be rounded.
            let most = [50, 1 << 30][case % 2];
            let mut offer = || Offer {
                size: 32 * rng.random_range(1..most),
                cost: rng.random(),
                is_avoided: false,
            };
            let lists = Vec::from_iter((0..5).map(|_| vec![offer(), offer(), offer(), offer()]));
            let total = |choice: &[usize]| {
                let offers = lists.iter().zip(choice).map(|(list, &option)| list[option]);
                offers.fold((0, 0.0), |(size, cost), offer| {
                    (size + offer.size, cost + offer.cost)
                })
            };
            let all = Vec::from_iter(
                (0..1024).map(|n| total(&[0, 2, 4, 6, 8].map(|shift| n >> shift & 3))),
            );
            let budget = all[rng.random_range(0..1024)].0;
            let within = |budget| {
                all.iter()
                    .filter(|one| one.0 <= budget)
                    .fold(f64::INFINITY, |least, one| least.min(one.1))
            };
            let (size, cost) = total(&cheapest(&lists, budget));
            let rounding = (case % 2) as u64 * budget / 10_000;
            assert!(
                size <= budget && cost <= within(budget - rounding) + 1e-12,
                "case {case}"
            );
        }
    }
}
