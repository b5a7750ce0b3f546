// SPDX-License-Identifier: GPL-2.0-or-later
#include "sys/confirm.hpp"

#include <strings.h>
#include <unistd.h>

#include <iostream>
#include <sstream>

#include "base/error.hpp"
#include "base/text.hpp"

namespace dedup {

void confirm(const std::string& consequence, bool yes, Unattended unattended) {
  if (yes) return;
  // A question that nobody sees would look like a hang.
  if (isatty(STDIN_FILENO) == 0 || isatty(STDERR_FILENO) == 0) {
    if (unattended == Unattended::kProceed) return;
    throw Error(consequence + ": add --yes to go on");
  }
  std::cerr << printable(consequence) << ". Go on? [y/N] " << std::flush;
  std::string line;
  if (!std::getline(std::cin, line)) std::cerr << '\n';
  std::string answer;
  std::istringstream(line) >> answer;
  if (strcasecmp(answer.c_str(), "y") != 0 && strcasecmp(answer.c_str(), "yes") != 0) {
    throw Error("Nothing was changed");
  }
}

}  // namespace dedup
