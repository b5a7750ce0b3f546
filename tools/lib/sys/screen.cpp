// SPDX-License-Identifier: GPL-2.0-or-later
#include "sys/screen.hpp"

#include <poll.h>
#include <sys/ioctl.h>
#include <sys/signalfd.h>

#include <array>
#include <cstdio>
#include <sstream>

#include "base/error.hpp"

namespace dedup {

Screen::Screen() {
  sigset_t ending;
  sigemptyset(&ending);
  for (const int signal : {SIGINT, SIGTERM, SIGHUP, SIGQUIT}) sigaddset(&ending, signal);
  signals_ = FileDescriptor(signalfd(-1, &ending, SFD_CLOEXEC));
  if (!signals_) throw SystemError(errno, "Cannot watch for signals");
  sigprocmask(SIG_BLOCK, &ending, &old_mask_);
  // From the background, as under timeout(1), touching the keyboard would stop the program.
  if (termios mode{}; tcgetpgrp(STDIN_FILENO) == getpgrp() && tcgetattr(STDIN_FILENO, &mode) == 0) {
    old_keyboard_ = mode;
    mode.c_lflag &= ~(ICANON | ECHO);
    tcsetattr(STDIN_FILENO, TCSANOW, &mode);
  }
}

Screen::~Screen() {
  if (old_keyboard_) tcsetattr(STDIN_FILENO, TCSANOW, &*old_keyboard_);
  // A signal that ended the view is still pending, and now ends the program.
  sigprocmask(SIG_SETMASK, &old_mask_, nullptr);
}

void Screen::draw(const std::string& text) {
  winsize size{};
  int rows = ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_row != 0 ? size.ws_row : 24;
  // Home and no wrapping; then each line over the old one; then erase the rest.
  std::string frame = "\033[H\033[?7l";
  std::istringstream lines(text);
  for (std::string line; --rows > 0 && std::getline(lines, line);) frame += "\033[K" + line + "\n";
  std::fputs((frame + "\033[J\033[?7h").c_str(), stdout);
}

bool Screen::wait(std::chrono::milliseconds time) const {
  using std::chrono::steady_clock;
  std::array<pollfd, 2> sources{
      {{signals_.get(), POLLIN, 0}, {old_keyboard_ ? STDIN_FILENO : -1, POLLIN, 0}}};
  for (const auto end = steady_clock::now() + time; time.count() > 0;
       time = std::chrono::ceil<std::chrono::milliseconds>(end - steady_clock::now())) {
    if (poll(sources.data(), sources.size(), static_cast<int>(time.count())) <= 0) continue;
    char key = 0;
    if (sources[0].revents != 0 || read(STDIN_FILENO, &key, 1) != 1 || key == 'q') return false;
  }
  return true;
}

}  // namespace dedup
