//! Patterns for one name, with `*`, `?` and `[…]`.

#[derive(Clone, Copy, PartialEq)]
enum Token {
    Byte(u8),
    One,
    Many,
}

pub fn has_wildcard(name: &str) -> bool {
    name.contains(['*', '?', '['])
}

/// Whether one of the catalog's patterns, whose only wildcard is `*`, matches a name.
pub fn matches(pattern: &str, name: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('*') else {
        return pattern == name;
    };
    let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
    let inside = name.strip_prefix(start).and_then(|it| it.strip_suffix(end));
    let found = |inside| {
        middle
            .split('*')
            .try_fold(inside, |left: &str, part| Some(left.split_once(part)?.1))
    };
    inside.and_then(found).is_some()
}

/// Whether some name matches both. It errs towards yes: all from the first `[` to the last `]` is
/// taken for a `*`.
pub fn overlap(a: &str, b: &str) -> bool {
    let (a, b) = (tokens(a), tokens(b));
    // Whether the first `i` tokens of `a` and the first `j` of `b` can stand for the same text.
    let mut reached = vec![vec![false; b.len() + 2]; a.len() + 2];
    reached[0][0] = true;
    for i in 0..=a.len() {
        for j in 0..=b.len() {
            match (a.get(i), b.get(j)) {
                _ if !reached[i][j] => {}
                (Some(Token::Many), _) | (_, Some(Token::Many)) => {
                    reached[i + 1][j] = true;
                    reached[i][j + 1] = true;
                }
                (Some(Token::Byte(x)), Some(Token::Byte(y))) if x != y => {}
                _ => reached[i + 1][j + 1] = true,
            }
        }
    }
    reached[a.len()][b.len()]
}

fn tokens(pattern: &str) -> Vec<Token> {
    let class = pattern.find('[').zip(pattern.rfind(']'));
    let token = |(at, byte)| match (byte, class) {
        (_, Some((open, close))) if (open..=close).contains(&at) => Token::Many,
        (b'*', _) => Token::Many,
        (b'?', _) => Token::One,
        _ => Token::Byte(byte),
    };
    let mut tokens: Vec<_> = pattern.bytes().enumerate().map(token).collect();
    tokens.dedup_by(|a, b| (*a, *b) == (Token::Many, Token::Many));
    tokens
}
