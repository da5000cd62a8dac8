//! Suggestions for a misspelt word.

/// "did you mean ...?" when one of `known` is close to `word`, and otherwise a list of them all.
pub fn suggest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    const CLOSE_ENOUGH: f64 = 0.75;

    let known: Vec<&str> = known.into_iter().collect();
    let word = word.to_lowercase();
    let likeness = |candidate: &str| {
        // People leave out the prefix of a dotted key.
        let last = candidate.rsplit('.').next().unwrap_or(candidate);
        strsim::jaro_winkler(&word, candidate).max(strsim::jaro_winkler(&word, last))
    };
    let nearest = known
        .iter()
        .map(|candidate| (likeness(candidate), candidate))
        .filter(|(likeness, _)| *likeness >= CLOSE_ENOUGH)
        .max_by(|a, b| a.0.total_cmp(&b.0));
    match nearest {
        Some((_, candidate)) => format!("did you mean `{candidate}`?"),
        None => format!("expected one of: {}", known.join(", ")),
    }
}
