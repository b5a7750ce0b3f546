// SPDX-License-Identifier: GPL-2.0-or-later
// dedup-tunnel: carries TCP connections from a guest's loopback to the host's, over one serial
// port. The guest's Nth port leads to the host's Nth, and nowhere else.
#include <arpa/inet.h>
#include <fcntl.h>
#include <netinet/tcp.h>

#include <array>
#include <atomic>
#include <csignal>
#include <iostream>
#include <map>
#include <memory>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

#include "base/descriptor.hpp"

namespace {

using dedup::FileDescriptor;
using Socket = std::shared_ptr<FileDescriptor>;

enum class Kind : uint8_t { kOpen, kData, kEnd };

struct Header {
  uint32_t connection;
  uint16_t length;
  Kind kind;
  uint8_t port;  // for kOpen: its place in the list
};

struct Frame {
  Header header;
  std::array<char, 16384> bytes;
};

int checked(int result, const std::string& what) {
  if (result < 0) throw std::system_error(errno, std::generic_category(), what);
  return result;
}

template <typename Call>
bool transfer(Call call, int fd, void* bytes, size_t length) {
  for (size_t done = 0; done < length;) {
    const ssize_t step = call(fd, static_cast<char*>(bytes) + done, length - done);
    if (step <= 0) return false;
    done += step;
  }
  return true;
}

// `call` is bind or connect. Gives no descriptor if that fails.
template <typename Call>
FileDescriptor loopback_socket(Call call, uint16_t port) {
  FileDescriptor fd(checked(socket(AF_INET, SOCK_STREAM, 0), "socket"));
  const int on = 1;
  setsockopt(fd.get(), IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on));
  const sockaddr_in address{AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}};
  if (call(fd.get(), reinterpret_cast<const sockaddr*>(&address), sizeof(address)) != 0) {
    return FileDescriptor();
  }
  return fd;
}

class Tunnel {
 public:
  Tunnel(int input, int output, std::vector<uint16_t> ports)
      : input_(input), output_(output), ports_(std::move(ports)) {}

  void listen_on_all() {
    for (size_t i = 0; i < ports_.size(); ++i) {
      FileDescriptor listener = loopback_socket(bind, ports_[i]);
      checked(listener ? listen(listener.get(), 16) : -1, "listen");
      std::thread(&Tunnel::accept_from, this, std::move(listener), i).detach();
    }
  }

  // Until the serial port ends.
  void receive() {
    Frame frame{};
    Header& header = frame.header;
    while (transfer(read, input_, &header, sizeof(header)) && header.length <= frame.bytes.size() &&
           transfer(read, input_, frame.bytes.data(), header.length)) {
      if (header.kind == Kind::kOpen) {
        relay(header.connection, loopback_socket(connect, ports_.at(header.port)));
      } else if (const Socket socket = find(header.connection, header.kind == Kind::kEnd)) {
        if (header.kind == Kind::kEnd) shutdown(socket->get(), SHUT_RDWR);
        transfer(write, socket->get(), frame.bytes.data(), header.length);
      }
    }
  }

 private:
  void accept_from(FileDescriptor listener, uint8_t port) {
    for (;;) {
      FileDescriptor accepted(checked(accept(listener.get(), nullptr, nullptr), "accept"));
      relay(++last_connection_, std::move(accepted), port);
    }
  }

  // Sends on what the socket receives. With a port, the far end is first told to connect.
  void relay(uint32_t connection, FileDescriptor fd, int port = -1) {
    const Socket socket = std::make_shared<FileDescriptor>(std::move(fd));
    {
      const std::lock_guard lock(sockets_lock_);
      sockets_[connection] = socket;
    }
    std::thread([this, connection, socket, port] {
      Frame frame{};
      if (port >= 0) send(frame, {connection, 0, Kind::kOpen, static_cast<uint8_t>(port)});
      for (ssize_t got = 0; (got = read(socket->get(), &frame.bytes, frame.bytes.size())) > 0;) {
        send(frame, {connection, static_cast<uint16_t>(got), Kind::kData});
      }
      send(frame, {connection, 0, Kind::kEnd});
      find(connection, true);
    }).detach();
  }

  Socket find(uint32_t connection, bool forget) {
    const std::lock_guard lock(sockets_lock_);
    const auto found = sockets_.find(connection);
    if (found == sockets_.end()) return nullptr;
    Socket socket = found->second;
    if (forget) sockets_.erase(found);
    return socket;
  }

  void send(Frame& frame, Header header) {
    frame.header = header;
    const std::lock_guard lock(output_lock_);
    transfer(write, output_, &frame, sizeof(header) + header.length);
  }

  int input_;
  int output_;
  std::mutex output_lock_;
  std::vector<uint16_t> ports_;
  std::atomic<uint32_t> last_connection_ = 0;
  std::mutex sockets_lock_;
  std::map<uint32_t, Socket> sockets_;
};

int open_port(const std::string& path) { return checked(open(path.c_str(), O_RDWR), path); }

}  // namespace

int main(int argc, char** argv) try {
  const std::vector<std::string> words(argv + 1, argv + argc);
  if (words.size() < 3 || (words[0] != "guest" && words[0] != "host")) {
    throw std::invalid_argument("usage: dedup-tunnel guest DEVICE PORT... | host FIFOS PORT...");
  }
  std::vector<uint16_t> ports;
  for (size_t i = 2; i < words.size(); ++i) ports.push_back(std::stoi(words[i]));
  std::signal(SIGPIPE, SIG_IGN);

  const bool is_guest = words[0] == "guest";
  const int input = open_port(is_guest ? words[1] : words[1] + ".out");
  Tunnel tunnel(input, is_guest ? input : open_port(words[1] + ".in"), ports);
  if (is_guest) tunnel.listen_on_all();
  tunnel.receive();
  // Its threads still use the tunnel.
  _exit(1);
} catch (const std::exception& error) {
  std::cerr << "dedup-tunnel: " << error.what() << '\n';
  return 1;
}
