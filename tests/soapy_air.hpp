// The air between two modelled radios: a cf32 file, and FILE.sent with its true rate and carrier.
//
// A sender appends to the file, and locks it while its stream is open. A receiver plays noise until
// there is something to hear, and never runs ahead of a sender that is still there.

#pragma once

#include <sys/file.h>

#include <algorithm>
#include <cmath>
#include <complex>
#include <cstdint>
#include <cstdio>
#include <fstream>
#include <stdexcept>
#include <string>
#include <vector>

using Sample = std::complex<float>;
using Samples = std::vector<Sample>;

// What a zero-IF radio does to its samples.
struct Converter {
    float full_scale; // 127 for 8 bits.
    Sample dc;        // The spike at the centre: a receiver's DC offset, or a sender's LO leakage.
    float imbalance;  // Q's gain error, and its phase error in radians.

    Sample operator()(Sample x) const
    {
        const float q = (1 + imbalance) * x.imag() + imbalance * x.real();
        return { quantize(x.real() + dc.real()), quantize(q + dc.imag()) };
    }

    float quantize(float x) const
    {
        const float scaled = std::min(std::max(x, -1.f), 1.f) * full_scale;
        return (int(scaled + 4096.5f) - 4096) / full_scale;
    }
};

class AirWriter
{
public:
    // Above 4 Msample/s, neighbours are averaged, which keeps the file small.
    AirWriter(const std::string& path, double rate, double carrier)
        : file(std::fopen(path.c_str(), "ab")), group(std::max(1, int(rate / 1.99e6)))
    {
        if (!file)
            throw std::runtime_error("cannot open " + path);
        flock(fileno(file), LOCK_EX);
        std::ofstream(path + ".sent") << std::fixed << rate / group << ' ' << carrier << '\n';
    }
    ~AirWriter() { std::fclose(file); }

    void send(const Samples& samples, const Converter& converter)
    {
        Samples kept;
        for (const Sample& sample : samples) {
            sum += converter(sample);
            if (++summed == group) {
                kept.push_back(sum / float(group));
                sum = summed = 0;
            }
        }
        std::fwrite(kept.data(), sizeof(Sample), kept.size(), file);
        std::fflush(file);
    }

private:
    FILE* const file;
    const int group;
    int summed = 0;
    Sample sum;
};

class AirReader
{
public:
    enum Result { SIGNAL, NOISE, NOT_YET };

    AirReader(const std::string& path, double rate, double carrier, float noise, uint64_t seed)
        : path(path), rate(rate), carrier(carrier), noise(noise), state(2 * seed + 1)
    {
    }
    ~AirReader()
    {
        if (file)
            std::fclose(file);
    }

    // Fills `out`, unless the sender has yet to send that far. `waits` false never waits for it.
    Result receive(Samples& out, const Converter& converter, bool waits)
    {
        const bool is_sending = open() && sender_is_there();
        const size_t needed = size_t(place + out.size() * step) + 4;
        read_up_to(needed);
        if (held.size() < needed && is_sending && waits)
            return NOT_YET;
        const Result result = held.size() > 4 ? SIGNAL : NOISE;
        held.resize(std::max(held.size(), needed));
        Sample phasor = std::polar(in_band ? PATH_GAIN : 0.f, float(2 * M_PI * phase));
        const Sample turn = std::polar(1.f, float(2 * M_PI * shift));
        for (size_t n = 0; n < out.size(); n++, phasor *= turn)
            out[n] = converter(phasor * cubic(place + n * step) + Sample(gauss(), gauss()));
        phase = std::fmod(phase + out.size() * shift, 1);
        place += out.size() * step;
        held.erase(held.begin(), held.begin() + size_t(place));
        place -= size_t(place);
        return result;
    }

private:
    static constexpr float PATH_GAIN = 0.3f;

    bool open()
    {
        double sent_rate, sent_carrier;
        if (!file && std::ifstream(path + ".sent") >> sent_rate >> sent_carrier &&
            (file = std::fopen(path.c_str(), "rb"))) {
            step = sent_rate / rate;
            shift = (sent_carrier - carrier) / rate;
            in_band = std::abs(shift) < 0.5;
        }
        return file;
    }

    bool sender_is_there() const
    {
        const bool is_free = flock(fileno(file), LOCK_SH | LOCK_NB) == 0;
        flock(fileno(file), LOCK_UN);
        return !is_free;
    }

    void read_up_to(size_t count)
    {
        const size_t had = held.size();
        if (!file || had >= count)
            return;
        held.resize(count);
        std::fseek(file, position * sizeof(Sample), SEEK_SET);
        const size_t got = std::fread(&held[had], sizeof(Sample), count - had, file);
        held.resize(had + got);
        position += got;
    }

    // Lagrange interpolation, one sample on from `at`.
    Sample cubic(double at) const
    {
        const Sample* x = &held[size_t(at)];
        const float t = at - size_t(at), a = t + 1, b = t - 1, c = t - 2;
        return x[0] * (-t * b * c / 6) + x[1] * (a * b * c / 2) + x[2] * (-a * t * c / 2) +
               x[3] * (a * t * b / 6);
    }

    // The sum of four uniform numbers from a xorshift generator: Gaussian enough, and quick.
    float gauss()
    {
        state ^= state << 13, state ^= state >> 7, state ^= state << 17;
        int sum = -2 * 0xffff;
        for (int bits = 0; bits < 64; bits += 16)
            sum += (state >> bits) & 0xffff;
        return sum * (noise / 37837);
    }

    const std::string path;
    const double rate, carrier;
    const float noise;
    uint64_t state;
    FILE* file = nullptr;
    Samples held;
    size_t position = 0;
    double place = 0, step = 1, phase = 0, shift = 0;
    bool in_band = false;
};
