// The experts' gradients on one tile, in three steps that several workers can share.
#pragma once

#include "experts.h"

// Mirrors `pack_gradients` in experts.py. A null output is not computed. dy has y's format, and
// dw_in and dw_out have the weights'.
struct Gradients {
  const void* dy;
  float *dx, *dweights;
  void *dw_in, *dw_out;
};

// An expert's two weight gradients.
struct WeightSums {
  Sum in, out;
};

// What a tile keeps between its steps, for up to `most` tokens and a chunk of `units`. The panels
// named `*_by_*` are a factor's copy in words, which `Floats` does without.
struct BackwardPanels {
  Panels x, dy, dx, back, x_strips, act_strips;
  PreActivations pre, dpre_by_feature;
  Panels dy_by_token, hidden_by_token;
  float* scores;  // [parts][most]: each part's share of <dy, f(x)>
  i64 most, parts;

  BackwardPanels(Arena& arena, const Experts& l, const Gradients& g, i64 most, i64 units, i64 parts)
      : pre(arena, l, most, units),
        dpre_by_feature(arena, l, most, l.in_pairs() && g.dx ? l.words(units) : 0),
        most(round_up(most, W)), parts(parts) {
    const i64 token_words = round_up(l.words(most), W);
    auto strips = [&](i64 width) { return take_panels(arena, width, token_words); };
    auto by_token = [&](i64 width) {
      return take_panels(arena, token_words, l.in_pairs() ? width : 0);
    };
    x = take_panels(arena, most, l.kept ? 0 : l.words(l.d));
    dy = take_panels(arena, most, l.words(l.d));
    dx = take_panels(arena, most, g.dx ? l.d : 0);
    back = take_panels(arena, most, units);
    x_strips = strips(g.dw_in ? l.d : 0), act_strips = strips(g.dw_out ? units : 0);
    dy_by_token = by_token(g.dw_out ? l.d : 0), hidden_by_token = by_token(units);
    scores = arena.take(parts * this->most);
  }
};

// On entry `back` holds dy W_out. It leaves as the weighted activations and `pre` as its own
// gradient, and `scores` have gained these units' share of <dy, f(x)>.
template <bool GELU>
OUTLINED void hidden_gradients(PreActivations pre, Panels back, i64 units, const float* weights,
                               float* scores, i64 n) {
  for (i64 t = 0; t < n; t += W) {
    const vec weight = load(weights + t);
    float *gates = pre.half[0].lane(t), *ups = pre.half[1].lane(t), *backs = back.lane(t);
    vec score = load(scores + t);
    for_units<GELU>(gates, units, [&](i64 j, vec decay) INLINED {
      const vec gate = load(gates + j), upstream = load(backs + j), dact = upstream * weight;
      vec value;
      if constexpr (GELU) {
        const vec cdf = normal_cdf(gate, decay);
        value = gate * cdf;
        store(gates + j, dact * (cdf + 0.398942280f * gate * decay));
      } else {
        const vec up = load(ups + j), sig = 1.0f / (1.0f + decay), silu = gate * sig;
        value = silu * up;
        store(gates + j, dact * up * (sig + silu * (1.0f - sig)));
        store(ups + j, dact * silu);
      }
      store(backs + j, value * weight);
      score += value * upstream;
    });
    store(scores + t, score);
  }
}

// Hidden units first ... first + units - 1.
struct Chunk {
  i64 first, units;
};

enum class Step { TAKE, UP, DOWN };

// A tile is taken once, and then each chunk of hidden units goes up and down. Every step covers
// rows first ... end - 1, and writes nothing that the same step writes for other rows.
template <class Mac>
struct BackwardPass {
  static constexpr int TERMS = Mac::TERMS;

  const Experts& l;
  const Slots& slots;
  const Gradients& g;
  Matrix x;
  const Collector& dx;
  BackwardPanels s;
  Intake intake;
  Tile tile;
  WeightSums dw;
  Members members{slots, tile};

  void run(Step step, Chunk chunk, i64 first, i64 end) const {
    if (step == Step::TAKE) take(first, end);
    else if (step == Step::UP) up(chunk, first, end);
    else down(chunk, first, end);
  }

  // Rows are the model's features.
  void take(i64 first, i64 end) const {
    const i64 n = tile.n, width = end - first;
    const Tokens xs{x, n, members.token}, dys{l.like_y(g.dy), n, members.token};
    const Panels dy = s.dy.from_feature(first / TERMS);
    gather<Mac>(dys.from_column(first), width, dy);
    if (g.dw_out && TERMS > 1)
      in_words_of_tokens<Mac, true>(dy, width, n, s.dy_by_token.from_feature(first));
    if (!l.kept) gather<Mac>(xs.from_column(first), width, s.x.from_feature(first / TERMS));
    if (g.dw_in) gather_strips<Mac>(xs, first, end, s.x_strips);
    if (first == 0) std::fill_n(s.scores, s.parts * s.most, 0.0f);
  }

  // Rows are the chunk's units. It gives their gradients, and their rows of dw_in.
  void up(Chunk chunk, i64 first, i64 end) const {
    const i64 n = tile.n, unit = chunk.first + first, units = end - first;
    const Panels back = s.back.from_feature(first), by_token = s.hidden_by_token;
    const PreActivations pre = s.pre.from_feature(first);
    project<Mac, true>(l.out(tile.expert).from(0, unit), units, l.d, s.dy, back, n, intake);
    if (l.kept) exchange_kept<false>(l, tile, unit, units, pre);
    else project_in<Mac>(l, tile, unit, units, s.x, pre, intake);
    (l.gelu ? hidden_gradients<true> : hidden_gradients<false>)(
        pre, back, units, members.weight, s.scores + first / PART * s.most, n);

    auto over_tokens = [&](Panels values) {
      if constexpr (TERMS == 1) return values;
      else return in_words_of_tokens<Mac>(values, units, n, by_token.from_feature(first));
    };
    if (g.dw_out) panels_to_strips(over_tokens(back), first, end, words<Mac>(n), s.act_strips);
    for (i64 half = 0; half < l.halves(); ++half) {
      if (g.dx && TERMS > 1)
        in_words_of_features<Mac>(pre.half[half], units, n,
                                  s.dpre_by_feature.half[half].from_feature(first / TERMS));
      if (g.dw_in)
        add_outer<Mac>(over_tokens(pre.half[half]), units, s.x_strips, l.d, words<Mac>(n),
                       dw.in.at(half * l.h + unit));
    }
  }

  // Rows are the model's features. It adds the chunk's share to dx and dw_out.
  void down(Chunk chunk, i64 first, i64 end) const {
    const i64 n = tile.n, width = end - first;
    if (g.dw_out)
      add_outer<Mac>((TERMS == 1 ? s.dy : s.dy_by_token).from_feature(first), width, s.act_strips,
                     chunk.units, words<Mac>(n), dw.out.at(first, chunk.first));
    const PreActivations& dpre = TERMS == 1 ? s.pre : s.dpre_by_feature;
    for (i64 half = 0; half < l.halves() && g.dx; ++half) {
      const i64 row = half * l.h + chunk.first;
      project<Mac, true>(l.in(tile.expert).from(row, first), width, chunk.units, dpre.half[half],
                         s.dx.from_feature(first), n, intake, row > 0);
    }
    if (chunk.first + chunk.units < l.h) return;
    if (g.dx) scatter(s.dx.from_feature(first), width, dx.rows(tile).from_column(first));
    for (i64 part = 0; part < s.parts && g.dweights && first == 0; ++part)
      for (i64 t = 0; t < n; ++t)
        g.dweights[slots.order[tile.first + t]] += s.scores[part * s.most + t];
  }
};
