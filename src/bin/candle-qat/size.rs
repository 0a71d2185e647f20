//! Sizes as people write them.

const UNITS: [(&str, u64); 9] = [
    ("B", 1),
    ("kB", 1000),
    ("MB", 1_000_000),
    ("GB", 1_000_000_000),
    ("TB", 1_000_000_000_000),
    ("KiB", 1 << 10),
    ("MiB", 1 << 20),
    ("GiB", 1 << 30),
    ("TiB", 1 << 40),
];

/// The whole bytes in a size such as `91.7MB`.
pub fn parse(size: &str) -> Result<u64, String> {
    let size = size.trim();
    let (number, unit) = size.split_at(
        size.find(|letter: char| !letter.is_ascii_digit() && letter != '.')
            .unwrap_or(size.len()),
    );
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let bytes = || {
        let (_, unit) = UNITS
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(unit.trim_start()))?;
        let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
        let bytes = digits.checked_mul((*unit).into())?
            / 10u128.checked_pow(fraction.len().try_into().ok()?)?;
        bytes.try_into().ok()
    };
    bytes()
        .ok_or_else(|| "give a number and a unit, as in 91.7MB, 4GB, 500MiB or 3.5GiB".to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_exact_and_need_a_unit() {
        let sizes = ["91.7MB", "105.4 mb", "3.5GiB", ".5GB", "2MiB", "1234B"].map(parse);
        assert_eq!(
            sizes,
            [91_700_000, 105_400_000, 7 << 29, 500_000_000, 2 << 20, 1234].map(Ok)
        );
        for bad in [
            "91.7",
            "MB",
            "-1MB",
            "1,5GB",
            "1.2.3MB",
            "4G",
            "1e3MB",
            "99999999TB",
            "",
        ] {
            assert!(parse(bad).is_err(), "{bad}");
        }
    }
}
