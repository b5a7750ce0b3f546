// SPDX-License-Identifier: GPL-2.0-or-later
// A command's PATH arguments, of which there is at least one.
#pragma once

#include "base/error.hpp"
#include "command.hpp"

namespace dedup {

// Not a vector option, for which CLI11 would take a name in square brackets for a list.
class PathsOption {
 public:
  void add_to(CLI::App& command) {
    command.add_option("PATH", first_, "One or more files, folders or block devices")
        ->required()
        ->type_name("");
    command_ = command.allow_extras();
  }

  std::vector<std::string> get() const {
    std::vector<std::string> paths{first_};
    bool options_ended = false;
    for (const std::string& word : command_->remaining()) {
      if (options_ended || !word.starts_with('-')) {
        paths.push_back(word);
      } else if (word == "--") {
        options_ended = true;
      } else {
        throw UsageError("Unknown option '" + word + "': see dedupctl " + command_->get_name() +
                         " --help");
      }
    }
    return paths;
  }

 private:
  const CLI::App* command_ = nullptr;
  std::string first_;
};

}  // namespace dedup
