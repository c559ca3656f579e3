//! Writing text that cannot harm a terminal, to a reader that may have gone.

use std::io::Write;

/// Unlike `print!`, this does not panic when the reader has gone.
pub fn print(text: &str) {
    let mut out = std::io::stdout().lock();
    let _ = out.write_all(text.as_bytes()).and_then(|()| out.flush());
}

/// Control characters, line separators and the marks that reorder text.
pub fn is_unprintable(letter: char) -> bool {
    letter.is_control() || matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Text from anywhere, made harmless to a terminal.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|letter| {
            if is_unprintable(letter) {
                letter.escape_default().to_string()
            } else {
                letter.to_string()
            }
        })
        .collect()
}
