// Worker threads that stay alive between passes.
#pragma once

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <functional>
#include <mutex>
#include <system_error>
#include <thread>

namespace rglm {

class Pool {
public:
    // A forked child inherits no threads, and locks in any state, so it takes a new pool. The old one is never freed.
    static Pool*& shared() {
        static Pool* pool = new Pool;
        return pool;
    }

    // Runs job(0) here and job(1), ..., job(threads - 1) on whichever workers arrive before it returns. A job must
    // therefore take its tasks from a shared queue, and must not throw. While the pool serves one caller, others work
    // alone.
    void run(int threads, const std::function<void(int)>& job) {
        std::unique_lock<std::mutex> turn(caller_, std::defer_lock);
        if (threads <= 1 || !turn.try_lock()) return job(0);
        {
            std::lock_guard<std::mutex> lock(state_);
            hire(threads - 1);
            job_ = &job;
            seats_ = threads - 1;
            ++round_;
        }
        wake_.notify_all();
        job(0);
        {
            std::lock_guard<std::mutex> lock(state_);
            seats_ = 0;
        }
        while (working_ > 0) std::this_thread::yield();
    }

private:
    void hire(int wanted) {
        try {
            for (; workers_ < wanted; ++workers_) std::thread([this] { serve(); }).detach();
        } catch (const std::system_error&) {
            // The system allows no more threads; those we have do the work.
        }
    }

    void serve() {
        for (unsigned seen = 0;;) {
            // The next pass of a fit usually comes sooner than a sleeping thread can be woken.
            const auto patience = std::chrono::steady_clock::now() + std::chrono::microseconds(200);
            while (round_ == seen && std::chrono::steady_clock::now() < patience) std::this_thread::yield();
            std::unique_lock<std::mutex> lock(state_);
            wake_.wait(lock, [&] { return round_ != seen; });
            seen = round_;
            if (seats_ == 0) continue;
            const int seat = seats_--;
            const auto* job = job_;
            ++working_;
            lock.unlock();
            (*job)(seat);
            --working_;
        }
    }

    std::mutex caller_, state_;
    std::condition_variable wake_;
    const std::function<void(int)>* job_ = nullptr;
    int workers_ = 0, seats_ = 0;
    std::atomic<unsigned> round_{0};
    std::atomic<int> working_{0};
};

}  // namespace rglm
