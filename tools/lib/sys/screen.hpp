// SPDX-License-Identifier: GPL-2.0-or-later
#pragma once

#include <termios.h>

#include <chrono>
#include <csignal>
#include <optional>
#include <string>

#include "base/descriptor.hpp"

namespace dedup {

// A live view on the terminal of standard output, which is left as it was found.
class Screen {
 public:
  Screen();
  Screen(const Screen&) = delete;
  Screen& operator=(const Screen&) = delete;
  ~Screen();

  // Replaces what is shown, cut to the terminal's size.
  static void draw(const std::string& text);
  // Returns false at once if the user types q, or a signal asks the program to end.
  bool wait(std::chrono::milliseconds time) const;

 private:
  sigset_t old_mask_{};
  FileDescriptor signals_;
  std::optional<termios> old_keyboard_;
};

}  // namespace dedup
