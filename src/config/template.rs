//! The commented configuration file and the settings reference, both made from the table of settings.

use std::fmt::Write;

use super::settings::{ALL, Preset, Scope, Setting, Shape};

const SECTIONS: &str = "
# ---- Namespaces and further disks ----

# Each namespace may override the settings marked (namespace).
#namespaces:
#  - prefix: /data
#    origin: https://data.example.com/v1
#    default_max_age: 1h

# Each directory may override the settings marked (directory).
#directories:
#  - path: /mnt/disk3/rangecache
#    size: 80%
#    min_free: 5%
";

fn scope_mark(setting: &Setting) -> &'static str {
    match setting.scope {
        Scope::Server => "",
        Scope::Namespace => " (namespace)",
        Scope::Directory => " (directory)",
    }
}

fn sections() -> impl Iterator<Item = &'static [&'static Setting]> {
    ALL.chunk_by(|a, b| a.section == b.section)
}

/// Every line is a comment, so the file changes nothing until it is edited.
pub fn template() -> String {
    let mut text = "# rangecache settings. Remove the # before a key to set it, then run\n\
        #   rangecache config check FILE\n#   rangecache serve --config FILE\n\
        # Values shown are defaults unless marked as examples. Relative paths start at this file.\n"
        .to_owned();
    for section in sections() {
        let _ = writeln!(text, "\n# ---- {} ----", section[0].section);
        for setting in section {
            let (note, value) = match setting.preset {
                Preset::Default(value) => ("", value),
                Preset::Example(value) => (" Example:", value),
            };
            let _ = writeln!(text, "\n# {}{}.{note}", setting.help, scope_mark(setting));
            let _ = match setting.shape {
                Shape::Many(_) => writeln!(text, "#{}:\n#  - \"{value}\"", setting.key),
                _ => writeln!(text, "#{}: {value}", setting.key),
            };
        }
    }
    text + SECTIONS
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    fn reference() -> String {
        let mut text = String::new();
        for section in sections() {
            let _ = write!(
                text,
                "\n### {}\n\n| Key | Value | Default | Meaning |\n|---|---|---|---|\n",
                section[0].section
            );
            for setting in section {
                let form = match setting.shape {
                    Shape::One(form) => format!("`{form}`"),
                    Shape::Many(form) => format!("list of `{form}`"),
                    Shape::Switch => "`true|false`".to_owned(),
                };
                let default =
                    setting.default().map(|default| format!("`{default}`")).unwrap_or_default();
                let help = setting.help.replace('*', "\\*").replace('$', "\\$");
                let _ = writeln!(
                    text,
                    "| `{}`{} | {} | {default} | {help} |",
                    setting.key,
                    scope_mark(setting),
                    form.replace('|', "\\|")
                );
            }
        }
        text
    }

    #[test]
    fn the_reference_page_matches_the_settings() {
        const MARK: &str =
            "<!-- Made from src/config/settings.rs by: REGENERATE=1 cargo test -->\n";
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/configuration.md");
        let page = std::fs::read_to_string(path).unwrap();
        let (prose, tables) = page.split_once(MARK).unwrap();
        if std::env::var_os("REGENERATE").is_some() {
            std::fs::write(path, [prose, MARK, &reference()].concat()).unwrap();
        } else {
            assert!(
                tables == reference(),
                "docs/configuration.md is out of date; run REGENERATE=1 cargo test"
            );
        }
    }

    #[test]
    fn the_defaults_in_the_template_are_the_real_ones() {
        let is_default = |line: &&str| {
            ALL.iter().any(|setting| {
                setting.default().is_some_and(|value| **line == format!("{}: {value}", setting.key))
            })
        };
        let text = template();
        let lines: Vec<_> =
            text.lines().map(|line| line.trim_start_matches('#')).filter(is_default).collect();
        assert_eq!(lines.len(), ALL.iter().filter(|setting| setting.default().is_some()).count());
        let read = |yaml: &str| format!("{:?}", Config::from_yaml(yaml).unwrap());
        assert_eq!(read(&lines.join("\n")), read(&text));
    }

    #[test]
    fn the_example_sections_are_valid() {
        let yaml: Vec<_> = SECTIONS
            .lines()
            .filter_map(|line| line.strip_prefix('#'))
            .filter(|line| !line.starts_with(' ') || line.starts_with("  "))
            .collect();
        let config = Config::from_yaml(&yaml.join("\n")).unwrap();
        assert_eq!((config.namespaces[0].label(), config.directories.len()), ("/data", 2));
    }
}
