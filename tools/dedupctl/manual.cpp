// SPDX-License-Identifier: GPL-2.0-or-later
#include "manual.hpp"

#include <dm-dedup/counters.h>
#include <fmt/format.h>

#include <span>
#include <sstream>

#include "report/report.hpp"

namespace dedup {
namespace {

// One line of text, none of which is a request or an escape.
std::string roff(std::string_view text) {
  std::string escaped = "\\&";
  for (const char c : text) {
    escaped += c == '\\' ? "\\e" : c == '-' ? "\\-" : std::string(1, c == '\n' ? ' ' : c);
  }
  return escaped;
}

std::string roff_item(std::string_view term, std::string_view rest, std::string_view meaning) {
  return fmt::format(".TP\n\\fB{}\\fR {}\n{}\n", roff(term), roff(rest), roff(meaning));
}

std::string command_manual(const CLI::App& command, const std::string& parents) {
  std::string usage = parents + command.get_name();
  std::string items;
  for (const CLI::Option* option : command.get_options()) {
    if (option == command.get_help_ptr() || option->get_group().empty()) continue;
    const std::string name = option->get_name();
    const std::string value = option->get_items_expected_max() == 0 ? "" : option->get_type_name();
    std::string form =
        value.empty() || option->get_positional() ? name : fmt::format("{} {}", name, value);
    if (option->get_positional() && option->get_items_expected_max() > 1) form += "...";
    usage += option->get_required() ? " " + form : " [" + form + "]";
    items += roff_item(name, value, option->get_description());
  }
  std::string text =
      fmt::format(".SS \"{}\"\n{}.\n{}", roff(usage), roff(command.get_description()), items);
  const std::string footer = command.get_footer();
  if (footer == settings_help()) {
    text += ".PP\nThe settings are in\n.BR dm\\-dedup (4).\n";
  } else if (!footer.empty()) {
    text += fmt::format(".PP\n{}\n", roff(footer));
  }
  return text;
}

std::string commands_below(const CLI::App& parent, const std::string& parents) {
  std::string text;
  for (const CLI::App* command : parent.get_subcommands({})) {
    if (command->get_group().empty()) continue;
    text += command_manual(*command, parents);
    text += commands_below(*command, parents + command->get_name() + " ");
  }
  return text;
}

std::string settings_manual() {
  // After its heading, the help has two indented lines for each: "key = values", and the meaning.
  std::istringstream help(settings_help());
  std::string key, equals, values, meaning;
  std::getline(help, key);
  std::string text = ".SH SETTINGS\n" + roff(key) + "\n";
  while (std::getline(help >> key >> equals >> std::ws, values) &&
         std::getline(help >> std::ws, meaning)) {
    text += roff_item(key, values, meaning);
  }
  return text;
}

std::string counters_manual(std::span<const dd_counter_info> counters) {
  std::string text;
  for (const dd_counter_info& counter : counters) {
    text +=
        roff_item(counter.key, counter.type == DD_COUNTER_TOTAL ? "(total)" : "", counter.meaning);
  }
  return text;
}

}  // namespace

std::string commands_manual(const CLI::App& app) {
  return ".SH COMMANDS\n" + commands_below(app, "");
}

std::string tables_manual() {
  return settings_manual() +
         ".SH COUNTERS\nBlocks are 4 KiB. A total counts from the volume's start.\n" +
         counters_manual(dd_counters) + ".SS Of each stream\n" +
         counters_manual(dd_stream_counters);
}

}  // namespace dedup
