#!/usr/bin/env bash
# Kaldi's GMM ladder on one of our corpus folders: SAT, boosted MMI and fMMI, with pronunciation probabilities.
#
#   kaldi.sh CORPUS WORKDIR [LEAVES:GAUSSIANS...]
#
# CORPUS has train, dev, test, lexicon.txt, and trigram.arpa.gz or lm.arpa.gz. A recording's name starts with its speaker
# and a hyphen. Its words are in a .txt of the same stem, or in LibriSpeech's lists. The model size, the iteration, the
# language-model weight and the insertion penalty are chosen on dev, where MMI and fMMI rescore the SAT model's lattices.
# GOAL says which system then decodes test in full: sat, mmi, or by default best, the lowest on dev. Its hypotheses also
# go by the goal's name. GOAL=rescored_mmi rescores SAT's lattices of test, which is quicker than mmi. GOAL=features stops
# once those are made. GOAL=widths decodes dev with SAT, as the systems width_*, at its stock width and at narrower ones.
# WORKDIR/hypotheses/ and WORKDIR/references/ are laid out as jaxpmm's are, for `python -m experiments.compare`.
#
# Kaldi's programs, sox and opusdec must be on PATH, and KALDI_S5 must name Kaldi's folder egs/wsj/s5.
# JOBS defaults to 2, and UNADAPTED, the size of the model before SAT, to the first size.
# Each stage prints its seconds, and a finished one is skipped.
set -euo pipefail
goal=${GOAL:-best}
[[ $# -ge 2 && $goal =~ ^(features|widths|sat|mmi|rescored_mmi|best)$ ]] || { sed -n '2,16s/^# \?//p' "$0" >&2; exit 2; }
corpus=$(realpath "$1") sizes=("${@:3}") jobs=${JOBS:-2}
lm=$corpus/trigram.arpa.gz && [ -e "$lm" ] || lm=$corpus/lm.arpa.gz
[ ${#sizes[@]} -gt 0 ] || sizes=(2500:15000 4200:40000)
unadapted=${UNADAPTED:-${sizes[0]}}
mkdir -p "$2"/{conf,done,references} && cd "$2"
ln -sfn "$KALDI_S5/steps" "$KALDI_S5/utils" .
echo 'export LC_ALL=C OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 PATH=$PWD/utils:$PATH' > path.sh
. ./path.sh
echo --use-energy=false > conf/mfcc.conf

# stage NAME COMMAND... leaves its seconds in done/NAME: by the clock, then of the processor in user and in system mode.
stage() {
  local TIMEFORMAT='%1R %1U %1S'
  if [ ! -e "done/$1" ]; then
    trap "echo '$1 failed: see $PWD/done/$1.log' >&3" EXIT
    { time "${@:2}" > "done/$1.log" 2>&1 < /dev/null; } 2> "done/$1.part"
    trap - EXIT
    mv "done/$1.part" "done/$1"
  fi
  echo "$1: $(cut -d' ' -f1 "done/$1") s"
}
exec 3>&2

lowest() { sort -s -k1,1g | sed -n 1p; }

# The audio is decoded in pipes, so that the jobs share that work.
features() {
  for set in train dev test; do
    mkdir -p "data/$set"
    find -L "$corpus/$set" -name '*.txt' -exec awk \
      '{ id = FILENAME; gsub(/.*\/|\.txt$/, "", id); print (id ~ /\.trans$/ ? "" : id " ") $0 }' {} + | sort > "data/$set/text"
    find -L "$corpus/$set" -name '*.opus' -o -name '*.flac' -o -name '*.wav' | while read -r audio; do
      name=${audio##*/}
      case $audio in
        *.opus) printf '%s opusdec --quiet --no-dither --rate 16000 --force-wav %q - |\n' "${name%.*}" "$audio" ;;
        *) printf '%s sox %q -t wav -r 16000 -b 16 - |\n' "${name%.*}" "$audio" ;;
      esac
    done | sort > "data/$set/wav.scp"
    awk '{split($1, part, "-"); print $1, part[1] "-"}' "data/$set/wav.scp" > "data/$set/utt2spk"
    utils/fix_data_dir.sh "data/$set"
    cp "data/$set/text" "references/$set.txt"
    sed 's/-$//' "data/$set/utt2spk" > "references/$set.utt2spk"
    steps/make_mfcc.sh --nj "$jobs" "data/$set"
    steps/compute_cmvn_stats.sh "data/$set"
  done
}

lexicon() {
  mkdir -p data/dict
  { printf '!SIL SIL\n<UNK> SPN\n'; tr '\t' ' ' < "$corpus/lexicon.txt"; } | sort -u > data/dict/lexicon.txt
  printf 'SIL\nSPN\n' > data/dict/silence_phones.txt
  echo SIL > data/dict/optional_silence.txt
  tr '\t' ' ' < "$corpus/lexicon.txt" | cut -d' ' -f2- | tr ' ' '\n' | grep . | sort -u > data/dict/nonsilence_phones.txt
  utils/prepare_lang.sh data/dict '<UNK>' data/plain_tmp data/plain
}

mono() {
  utils/subset_data_dir.sh --shortest data/train "$(head -500 data/train/text | wc -l)" data/short
  steps/train_mono.sh --boost-silence 1.25 --nj "$jobs" data/short data/plain exp/mono
}

tri() {
  steps/align_si.sh --boost-silence 1.25 --nj "$jobs" data/train data/plain exp/mono exp/mono_ali
  steps/train_deltas.sh --boost-silence 1.25 2000 10000 data/train data/plain exp/mono_ali exp/tri
}

lda_mllt() {
  steps/align_si.sh --nj "$jobs" data/train data/plain exp/tri exp/tri_ali
  steps/train_lda_mllt.sh --splice-opts '--left-context=3 --right-context=3' "${unadapted%:*}" "${unadapted#*:}" \
    data/train data/plain exp/tri_ali exp/lda_mllt
}

pronunciations() {
  steps/get_prons.sh data/train data/plain exp/lda_mllt
  utils/dict_dir_add_pronprobs.sh --max-normalize true data/dict exp/lda_mllt/{pron,sil,pron_bigram}_counts_nowb.txt data/probs
  utils/prepare_lang.sh data/probs '<UNK>' data/lang_tmp data/lang
  utils/format_lm.sh data/lang "$lm" data/probs/lexicon.txt data/lang_test
  steps/align_si.sh --nj "$jobs" data/train data/lang exp/lda_mllt exp/lda_mllt_ali
}

# sat LEAVES GAUSSIANS
sat() {
  steps/train_sat.sh "$1" "$2" data/train data/lang exp/lda_mllt_ali "exp/sat_$1_$2"
  utils/mkgraph.sh data/lang_test "exp/sat_$1_$2" "exp/sat_$1_$2/graph"
}

lattices() {
  steps/align_fmllr.sh --nj "$jobs" data/train data/lang "exp/$sat" "exp/${sat}_ali"
  steps/make_denlats.sh --nj "$jobs" --transform-dir "exp/${sat}_ali" data/train data/lang "exp/$sat" "exp/${sat}_lattices"
}

# adapted SET TRANSFORMS writes the SAT model's features.
adapted() {
  local speakers=--utt2spk=ark:data/$1/utt2spk
  apply-cmvn "$speakers" "scp:data/$1/cmvn.scp" "scp:data/$1/feats.scp" ark:- |
    splice-feats --left-context=3 --right-context=3 ark:- ark:- | transform-feats "exp/$sat/final.mat" ark:- ark:- |
    transform-feats "$speakers" "ark:cat $2/trans.* |" ark:- ark:-
}

# conda-forge's build lacks a program that steps/train_diag_ubm.sh calls, so the background model starts from the features.
fmmi() {
  mkdir -p "exp/${sat}_ubm" && cp data/lang/phones.txt "exp/${sat}_ubm"
  adapted train "exp/${sat}_ali" | gmm-global-init-from-feats --num-threads="$jobs" --num-frames=500000 --num-gauss=400 \
    --num-iters=20 ark:- "exp/${sat}_ubm/final.dubm"
  steps/train_mmi_fmmi.sh --boost 0.1 data/train data/lang "exp/${sat}"_{ali,ubm,lattices,fmmi}
}

# at_once FUNCTION VALUE... calls the function on every value in parallel, and fails if any call does.
at_once() {
  local value started=()
  for value in "${@:2}"; do
    "$1" "$value" &
    started+=($!)
  done
  for value in "${started[@]}"; do wait "$value"; done
}

# words FOLDER WEIGHT PENALTY writes the best paths of the lattices there.
words() {
  lattice-scale --inv-acoustic-scale="$2" "ark:gunzip -c $1/lat.*.gz |" ark:- |
    lattice-add-penalty --word-ins-penalty="$3" ark:- ark:- | lattice-best-path ark:- ark,t:- |
    utils/int2sym.pl -f 2- data/lang/words.txt | sed 's/ <UNK>//g'
}

wer() { compute-wer --text --mode=all "ark:data/$1/text" ark:- | awk '/^%WER/ {print $2}'; }

# tune FOLDER leaves "WER WEIGHT PENALTY" in FOLDER/tuned.
tune() {
  local folder=$1
  penalties() {
    for penalty in 0.0 0.5 1.0 1.5 2.0; do echo "$(words "$folder" "$1" $penalty | wer dev) $1 $penalty"; done > "$folder/wer_$1"
  }
  at_once penalties 9 11 13 15 17 19
  cat "$folder"/wer_{9,11,13,15,17,19} | lowest > "$folder/tuned"
}

# hypotheses SYSTEM SET [LATTICES FOLDER] writes the best paths under the weight and penalty that were chosen on dev.
hypotheses() {
  local weight penalty
  read -r _ weight penalty < "exp/$1/decode_dev/tuned"
  mkdir -p "hypotheses/${4:-$1}" &&
    words "${3:-exp/$1/decode_$2}" "$weight" "$penalty" > "hypotheses/${4:-$1}/$2.hyp"
}

# rescore SYSTEM SET ITERATION FOLDER rescores the SAT model's lattices, on the frames in exp/SYSTEM/SET.ark.
rescore() {
  local model=exp/$1/$3 frames=ark:exp/$1/$2.ark base=exp/$sat/decode_$2 out=$4
  if [[ $1 == *_fmmi ]]; then
    frames="ark:gmm-gselect --n=2 $model.fmpe $frames ark:- | fmpe-apply-transform $model.fmpe $frames ark:- ark:- |"
  fi
  share() { gmm-rescore-lattice "$model.mdl" "ark:gunzip -c $base/lat.$1.gz |" "$frames" "ark:| gzip -c > $out/lat.$1.gz"; }
  mkdir -p "$out"
  at_once share $(seq "$(cat "$base/num_jobs")")
}

# Rescores the SAT model's lattices of dev with each iteration of exp/SYSTEM. Leaves "WER ITERATION" in its `chosen`,
# and makes that iteration's lattices its `decode_dev`.
choose_iteration() {
  local model=exp/$1
  adapted dev "exp/$sat/decode_dev" > "$model/dev.ark"
  for iteration in "${@:2}"; do
    local out=$model/rescore_$iteration
    rescore "$1" dev "$iteration" "$out"
    tune "$out"
    echo "$(cut -d' ' -f1 "$out/tuned") $iteration"
  done | lowest > "$model/chosen"
  ln -sfn "rescore_$(cut -d' ' -f2 "$model/chosen")" "$model/decode_dev"
  hypotheses "$1" dev
}

# transforms SET adapts to a set's speakers as the SAT model's own decode does. Only the transforms are used, so the
# second pass is as narrow as the first.
transforms() {
  steps/decode_fmllr.sh --nj "$jobs" --skip-scoring true --beam 10 --max-active 2000 "exp/$sat/graph" "data/$1" \
    "exp/$sat/transforms_$1"
}

# decode SYSTEM SET is a full decode. The discriminative systems read the SAT model's transforms.
decode() {
  local script=decode_fmllr options=()
  case $1 in *_mmi) script=decode ;; *_fmmi) script=decode_fmmi ;; esac
  if [ $script != decode_fmllr ]; then
    options=(--iter "$(cut -d' ' -f2 "exp/$1/chosen")" --transform-dir "exp/$sat/transforms_$2")
  fi
  "steps/$script.sh" --nj "$jobs" --skip-scoring true "${options[@]}" "exp/$sat/graph" "data/$2" "exp/$1/decode_$2"
  if [ "$2" != dev ]; then hypotheses "$1" "$2"; fi
}

tuning() {
  tune "exp/$1/decode_dev"
  hypotheses "$1" dev
}

# width BEAM ACTIVE LATTICE_BEAM FIRST_BEAM FIRST_ACTIVE
width() {
  steps/decode_fmllr.sh --nj "$jobs" --skip-scoring true --beam "$1" --max-active "$2" --lattice-beam "$3" \
    --first-beam "$4" --first-max-active "$5" "exp/$sat/graph" data/dev "exp/$sat/width_$1_$2"
  hypotheses "$sat" dev "exp/$sat/width_$1_$2" "width_$1_$2"
}

rescored_mmi() {
  adapted test "exp/$sat/decode_test" > "exp/${sat}_mmi/test.ark"
  rescore "${sat}_mmi" test "$(cut -d' ' -f2 "exp/${sat}_mmi/chosen")" "exp/${sat}_mmi/rescore_test"
  hypotheses "${sat}_mmi" test "exp/${sat}_mmi/rescore_test" rescored_mmi
}

# ranking SYSTEM... prints "WER WEIGHT PENALTY SYSTEM" lines for dev.
ranking() { for system in "$@"; do echo "$(cat "exp/$system/decode_dev/tuned") $system"; done; }

stage features features
[ "$goal" != features ] || exit 0
for name in lexicon mono tri lda_mllt pronunciations; do stage $name $name; done
systems=()
for size in "${sizes[@]}"; do
  sat=sat_${size/:/_} systems+=("$sat")
  stage "$sat" sat "${size%:*}" "${size#*:}"
  stage "${sat}_dev" decode "$sat" dev
  stage "${sat}_tuning" tuning "$sat"
done
read -r _ _ _ sat < <(ranking "${systems[@]}" | lowest)

if [ "$goal" = widths ]; then
  ln -sfn "$sat" hypotheses/width_13_7000 && echo "width_13_7000: $(cut -d' ' -f1 "done/${sat}_dev") s"
  stage width_11_3000 width 11 3000 5 9 1000
  stage width_10_1500 width 10 1500 4 8 600
  stage width_9_700 width 9 700 4 7 400
  exit 0
fi

if [ "$goal" != sat ]; then
  stage "${sat}_lattices" lattices
  stage "${sat}_mmi" steps/train_mmi.sh --boost 0.1 data/train data/lang "exp/${sat}"_{ali,lattices,mmi}
  stage "${sat}_mmi_dev" choose_iteration "${sat}_mmi" 1 2 3 4
  systems+=("${sat}_mmi")
fi
if [ "$goal" = best ]; then
  stage "${sat}_fmmi" fmmi
  stage "${sat}_fmmi_dev" choose_iteration "${sat}_fmmi" 1 2 3 4 5 6 7 8
  systems+=("${sat}_fmmi")
fi
echo "dev WER, weight, penalty, system:"
ranking "${systems[@]}"

read -r _ _ _ chosen < <(ranking "${systems[@]}" | lowest)
case $goal in mmi) chosen=${sat}_mmi ;; rescored_mmi) chosen=$sat ;; esac
if [ "$chosen" != "$sat" ]; then stage "${sat}_transforms" transforms test; fi
stage "${chosen}_test" decode "$chosen" test
if [ "$goal" = rescored_mmi ]; then stage rescored_mmi rescored_mmi; else ln -sfn "$chosen" "hypotheses/$goal"; fi
found=$(wer test < "hypotheses/$goal/test.hyp" 2> /dev/null)
echo "$goal, from $chosen: test WER $found"
