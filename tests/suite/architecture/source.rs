//! The paths by which a source file reaches other parts of its crate.
//!
//! This reads tokens and not a syntax tree, so that it sees into macro calls as well.

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// The segments after `crate`. A glob ends in `*`.
pub type Path = Vec<String>;

pub struct Source {
    /// Relative to `src/`.
    pub file: String,
    pub module: Path,
    pub imports: Vec<Import>,
}

pub struct Import {
    pub path: Path,
    /// The name by which other files reach it through this one, where a top-level `use` gives one.
    pub bound_as: Option<String>,
}

impl Source {
    pub fn parse(file: &str, text: &str) -> Self {
        let mut module: Path = file.trim_end_matches(".rs").split('/').map(String::from).collect();
        if file == "lib.rs" || file.ends_with("/mod.rs") {
            module.pop();
        }
        let tokens = text.parse().unwrap_or_else(|error| panic!("{file}: {error}"));
        let mut imports = Vec::new();
        scan(tokens, &module, true, &mut imports);
        Self { file: file.to_owned(), module, imports }
    }
}

fn scan(stream: TokenStream, module: &[String], top_level: bool, imports: &mut Vec<Import>) {
    let tokens: Vec<_> = stream.into_iter().collect();
    let children: Vec<_> = (0..tokens.len()).filter_map(|at| module_name(&tokens[at..])).collect();
    let mut rest = &tokens[..];
    while let Some((token, after)) = rest.split_first() {
        if let Some(name) = module_name(rest) {
            if let Some(TokenTree::Group(body)) = rest.get(2) {
                scan(body.stream(), &[module, &[name]].concat(), false, imports);
            }
            rest = rest.get(3..).unwrap_or_default();
        } else if is_word(token, "pub") && after.first().is_some_and(is_visibility) {
            rest = &after[1..];
        } else if is_word(token, "use") || starts_inline_path(rest, &children) {
            let is_use = is_word(token, "use");
            let mut leaves = Vec::new();
            rest = read_tree(if is_use { after } else { rest }, Vec::new(), &mut leaves);
            for (written, name) in leaves {
                if let Some(path) = absolute(&written, module, &children) {
                    imports.push(Import { path, bound_as: (is_use && top_level).then_some(name) });
                }
            }
        } else {
            if let TokenTree::Group(group) = token {
                scan(group.stream(), module, false, imports);
            }
            rest = after;
        }
    }
}

/// Reads a path or a `use` tree into its leaves and their names, and returns what follows it.
fn read_tree<'a>(
    mut tokens: &'a [TokenTree],
    mut path: Path,
    leaves: &mut Vec<(Path, String)>,
) -> &'a [TokenTree] {
    loop {
        match tokens.first() {
            Some(TokenTree::Group(group)) if group.delimiter() == Delimiter::Brace => {
                let inner: Vec<_> = group.stream().into_iter().collect();
                for branch in inner.split(|token| is_mark(token, ',')) {
                    if !branch.is_empty() {
                        read_tree(branch, path.clone(), leaves);
                    }
                }
                return &tokens[1..];
            }
            Some(token) if is_word(token, "self") && !path.is_empty() => {}
            Some(token) if matches!(token, TokenTree::Ident(_)) || is_mark(token, '*') => {
                path.push(token.to_string());
            }
            _ => break,
        }
        tokens = &tokens[1..];
        if !starts_with_separator(tokens) {
            break;
        }
        tokens = &tokens[2..];
    }
    let name = match tokens {
        [word, name, ..] if is_word(word, "as") => name.to_string(),
        _ => path.last().cloned().unwrap_or_default(),
    };
    leaves.push((path, name));
    tokens
}

/// None for a path into another crate, or one that starts at a name imported before.
fn absolute(written: &[String], module: &[String], children: &[String]) -> Option<Path> {
    let first = written.first()?;
    if !is_anchor(first, children) {
        return None;
    }
    let mut path = module.to_vec();
    for segment in written {
        match segment.as_str() {
            "crate" => path.clear(),
            "self" => {}
            "super" => {
                path.pop();
            }
            _ => path.push(segment.clone()),
        }
    }
    Some(path)
}

fn is_anchor(word: &str, children: &[String]) -> bool {
    matches!(word, "crate" | "super" | "self") || children.iter().any(|child| child == word)
}

fn starts_inline_path(tokens: &[TokenTree], children: &[String]) -> bool {
    matches!(&tokens[0], TokenTree::Ident(word) if is_anchor(&word.to_string(), children))
        && starts_with_separator(&tokens[1..])
}

fn module_name(tokens: &[TokenTree]) -> Option<String> {
    match tokens {
        [word, TokenTree::Ident(name), ..] if is_word(word, "mod") => Some(name.to_string()),
        _ => None,
    }
}

/// The brackets of `pub(in PATH)`, which import nothing.
fn is_visibility(token: &TokenTree) -> bool {
    let TokenTree::Group(group) = token else { return false };
    group.stream().into_iter().next().is_some_and(|first| is_word(&first, "in"))
}

fn starts_with_separator(tokens: &[TokenTree]) -> bool {
    matches!(tokens, [first, second, ..] if is_mark(first, ':') && is_mark(second, ':'))
}

fn is_word(token: &TokenTree, word: &str) -> bool {
    matches!(token, TokenTree::Ident(found) if found == word)
}

fn is_mark(token: &TokenTree, mark: char) -> bool {
    matches!(token, TokenTree::Punct(found) if found.as_char() == mark)
}
