package enginetest

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

// TestScenarios runs the files in testdata/scenarios, whose README.md lists the commands.
func TestScenarios(t *testing.T) {
	files, err := filepath.Glob(testenv.Path(t, "testdata", "scenarios", "*.txt"))
	require.NoError(t, err)
	require.NotEmpty(t, files)
	for _, file := range files {
		t.Run(filepath.Base(file), func(t *testing.T) {
			script, err := os.ReadFile(file)
			require.NoError(t, err)
			got := runScenario(t, string(script), "")
			for i := range 5 { // The network's name changes every hash.
				require.Equal(t, got, runScenario(t, string(script), fmt.Sprint(i)), "the outcome hangs on a tie")
			}
			testenv.Golden(t, filepath.Join("scenarios", filepath.Base(file)), []byte(got))
		})
	}
}

// runScenario returns the script with the output of each command below it.
func runScenario(t *testing.T, script, network string) string {
	s := &scenario{t: t, network: network}
	for line := range strings.Lines(script) {
		if strings.HasPrefix(line, ">") {
			continue
		}
		s.out.WriteString(line)
		if words := strings.Fields(line); len(words) > 0 && !strings.HasPrefix(line, "#") {
			s.run(words[0], words[1:])
		}
	}
	return s.out.String()
}

type scenario struct {
	t       *testing.T
	network string
	out     strings.Builder

	config mazzaroth.Config
	kit    *mazzaroth.Kit
	engine *mazzaroth.Engine
	extra  map[string]*mazzaroth.Block // the blocks that the kit did not build
	txs    map[string][]byte
	names  map[mazzaroth.Hash]string // of transactions and extra blocks
	added  []*mazzaroth.Block
}

var (
	scenarioPeople = map[string]mazzaroth.Key{"alice": testkit.Cast[0], "bob": testkit.Cast[1], "carol": testkit.Cast[2], "dave": testkit.Cast[3]}
	scenarioErrors = map[string]error{
		"duplicate": mazzaroth.ErrDuplicate, "orphan": mazzaroth.ErrOrphan, "invalid": mazzaroth.ErrInvalid, "pruned": mazzaroth.ErrPruned, "finality": mazzaroth.ErrFinality,
		"encoding": mazzaroth.ErrEncoding, "too-large": mazzaroth.ErrTooLarge, "network": mazzaroth.ErrNetwork, "work": mazzaroth.ErrWork, "target": mazzaroth.ErrTarget,
		"parents": mazzaroth.ErrParents, "placement": mazzaroth.ErrPlacement, "merge-set": mazzaroth.ErrMergeSet, "merge-depth": mazzaroth.ErrMergeDepth,
		"body": mazzaroth.ErrBody, "transaction": mazzaroth.ErrTransaction, "state-root": mazzaroth.ErrStateRoot, "unknown": mazzaroth.ErrUnknownBlock,
	}
)

func (s *scenario) run(command string, args []string) {
	switch command {
	case "network":
		s.start(strings.Join(args, " "))
	case "pay", "block", "chain", "alter":
		s.build(command, args[0], clauses(args[1:]))
	case "submit":
		s.submit(s.blocks(args)...)
	case "mine":
		block := testkit.MineTemplate(s.t, s.engine, mazzaroth.Address{1})
		s.extra[args[0]], s.names[block.Hash()] = block, args[0]
		s.say("%s is on %s", args[0], s.set(block.Header.Parents))
		s.submit(block)
	case "restart":
		require.NoError(s.t, s.engine.Close())
		s.engine = testkit.New(s.t, s.config)
	case "compare":
		fresh := testkit.New(s.t, s.kit.Config())
		testkit.Import(s.t, fresh, s.added...)
		require.Equal(s.t, testkit.Ask(s.t, fresh, s.added), testkit.Ask(s.t, s.engine, s.added))
	case "order":
		s.say("%s", s.list(testkit.Collect(s.t, s.engine.Order(0))))
	case "status":
		e := s.engine
		s.say("best %s; confirmed %s; final %s; tips %s; missing %s", s.name(e.Best().Hash()),
			s.name(e.Confirmed().Hash()), s.name(e.Final().Hash()), s.set(e.Tips()), s.set(e.Missing()))
	default:
		show := map[string]func(string) string{"place": s.place, "standing": s.standing, "fate": s.fate, "balance": s.balance}[command]
		require.NotNil(s.t, show, "no command %q", command)
		for _, name := range args {
			s.say("%s: %s", name, show(name))
		}
	}
	require.NoError(s.t, s.kit.Err())
}

// costlyMerges makes a block with several parents take 4 times the work of its head.
type costlyMerges struct{}

func (costlyMerges) Next(in mazzaroth.DifficultyInput) (mazzaroth.Difficulty, error) {
	target := in.Parents[0].Target.Int()
	if len(in.Parents) > 1 {
		target.Rsh(target, 2)
	}
	return mazzaroth.Difficulty{Target: target.Bytes32()}, nil
}

func (s *scenario) start(settings string) {
	given := struct {
		mazzaroth.Params
		Prune        bool `json:"prune"`
		MaxOrphans   int  `json:"max_orphans"`
		CostlyMerges bool `json:"costly_merges"`
	}{Params: mazzaroth.Params{Name: s.network, PBPD: 1, Curve: mazzaroth.Curve{{BPD: 1, MilliDistance: 1300}}, Window: 4, Balances: map[mazzaroth.Address]uint64{testkit.Cast[0].Address(): 100}}}
	decoder := json.NewDecoder(strings.NewReader(settings))
	decoder.DisallowUnknownFields()
	require.NoError(s.t, decoder.Decode(&given))
	config := mazzaroth.Config{Params: given.Params, Prune: given.Prune, MaxOrphans: given.MaxOrphans}
	if given.CostlyMerges {
		config.Difficulty = costlyMerges{}
	}
	s.kit, s.extra, s.txs, s.names, s.added = mazzaroth.NewKit(config), map[string]*mazzaroth.Block{}, map[string][]byte{}, map[mazzaroth.Hash]string{}, nil
	s.config = s.kit.Config()
	s.config.Store = mazzaroth.NewMemStore()
	s.engine = testkit.New(s.t, s.config)
}

// clauses splits words at keywords, of which "breaking" is the last. Words before the
// first are under "".
func clauses(words []string) map[string][]string {
	parts, keyword := map[string][]string{}, ""
	for _, word := range words {
		if slices.Contains([]string{"on", "by", "with", "breaking", "from", "to", "fee", "nonce", "parents"}, word) && keyword != "breaking" {
			keyword, parts[word] = word, []string{}
		} else {
			parts[keyword] = append(parts[keyword], word)
		}
	}
	return parts
}

// lookUp returns what the words of a clause name.
func lookUp[T any](s *scenario, table map[string]T, words []string) (values []T) {
	for _, word := range words {
		require.Contains(s.t, table, word)
		values = append(values, table[word])
	}
	return values
}

func firstOrZero[T any](values []T) T { return append(values, *new(T))[0] }

func (s *scenario) number(words ...string) int {
	n, err := strconv.Atoi(append(words, "0")[0])
	require.NoError(s.t, err)
	return n
}

func (s *scenario) build(command, name string, c map[string][]string) {
	person := func(clause string) mazzaroth.Key { return firstOrZero(lookUp(s, scenarioPeople, c[clause])) }
	number := func(clause string) uint64 { return uint64(s.number(c[clause]...)) }
	switch command {
	case "pay":
		payment := mazzaroth.Payment{To: person("to").Address(), Amount: number(""), Fee: number("fee"), Nonce: number("nonce")}
		s.txs[name] = testkit.Pay(s.t, s.kit.Network(), person("from"), payment)
		s.names[mazzaroth.HashOf(s.txs[name])] = name
	case "block":
		s.kit.Build(mazzaroth.BlockSpec{
			Name: name, Parents: c["on"], Miner: person("by").Address(),
			Transactions: lookUp(s, s.txs, c["with"]), Break: firstOrZero(lookUp(s, scenarioErrors, c["breaking"])),
		})
	case "chain":
		s.kit.Chain(name, c["on"][0], s.number(c[""]...))
	case "alter":
		block := s.kit.Block(c["from"][0])
		if c["with"] != nil {
			block.Transactions = lookUp(s, s.txs, c["with"])
		} else {
			old := block.Header.Parents
			block.Header.Parents = nil
			for _, place := range c["parents"] {
				block.Header.Parents = append(block.Header.Parents, old[s.number(place)-1])
			}
			block.Header.Nonce, _ = block.Header.Job().Scan(0, 1<<32)
			s.names[block.Hash()] = name
		}
		s.extra[name] = block
	}
}

// numbered splits a name such as a12.
func numbered(name string) (prefix string, n int) {
	prefix = strings.TrimRight(name, "0123456789")
	n, _ = strconv.Atoi(name[len(prefix):])
	return prefix, n
}

func (s *scenario) blocks(names []string) (blocks []*mazzaroth.Block) {
	for _, name := range names {
		if first, last, isRange := strings.Cut(name, ".."); isRange {
			_, end := numbered(last)
			for prefix, n := numbered(first); n <= end; n++ {
				blocks = append(blocks, s.block(fmt.Sprint(prefix, n)))
			}
		} else {
			blocks = append(blocks, s.block(name))
		}
	}
	return blocks
}

func (s *scenario) block(name string) *mazzaroth.Block {
	if s.extra[name] != nil {
		return s.extra[name]
	}
	block := s.kit.Block(name)
	require.NoError(s.t, s.kit.Err())
	return block
}

func (s *scenario) submit(blocks ...*mazzaroth.Block) {
	before := s.engine.Best().Hash()
	u, err := s.engine.Import(blocks)
	require.NoError(s.t, err)
	for _, r := range u.Refused {
		s.say("refused %s: %s", s.name(r.Block), kinds(r.Err))
	}
	for _, hash := range u.Added {
		if block, err := s.engine.Block(hash); err == nil {
			s.added = append(s.added, block)
		}
	}
	var parts []string
	for _, part := range [][2]string{
		{"added", s.list(u.Added)}, {"wrong root", s.set(u.WrongRoot)}, {"conflicts", s.set(u.Conflicts)},
		{"undone", s.executed(u.Undone)}, {"applied", s.executed(u.Applied)}, {"confirmed", s.list(u.Confirmed)}, {"final", s.list(u.Final)},
		{"confirmed and undone", s.list(u.ConfirmedUndone)}, {"held back by", cmp.Or(string(u.HeldBack), "none")},
	} {
		if part[1] != "none" {
			parts = append(parts, part[0]+" "+part[1])
		}
	}
	if len(parts) > 0 || u.Best != before {
		s.say("%s; best %s", strings.Join(parts, "; "), s.name(u.Best))
	}
}

func (s *scenario) place(name string) string {
	h := &s.block(name).Header
	return fmt.Sprintf("head %s, size %d, distance %d, weight %d", s.name(h.Parents[0]), h.Size, h.Distance, h.Weight.Uint64()/s.engine.Genesis().Weight.Uint64())
}

func (s *scenario) standing(name string) string {
	at, err := s.engine.Standing(s.block(name).Hash())
	switch {
	case err != nil:
		return kinds(err)
	case !at.Ordered:
		return "not in the order"
	}
	return fmt.Sprintf("position %d, via %s, confirmations %d", at.Position, s.name(at.Via), at.Confirmations) +
		map[bool]string{true: ", confirmed"}[at.Confirmed] + map[bool]string{true: ", final"}[at.Final]
}

func (s *scenario) fate(name string) string {
	fate, err := s.engine.Fate(mazzaroth.HashOf(lookUp(s, s.txs, []string{name})[0]))
	require.NoError(s.t, err)
	if !fate.Ordered {
		return string(fate.Outcome)
	}
	return fmt.Sprintf("%s in %s", fate.Outcome, s.name(fate.Block))
}

func (s *scenario) balance(name string) string {
	return fmt.Sprint(testkit.Account(s.t, s.engine, lookUp(s, scenarioPeople, []string{name})[0].Address()).Balance)
}

func (s *scenario) say(format string, args ...any) { fmt.Fprintf(&s.out, "> "+format+"\n", args...) }

// kinds names the errors that err matches, so that no scenario depends on wording.
func kinds(err error) string {
	var names []string
	for name, kind := range scenarioErrors {
		if errors.Is(err, kind) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return strings.Join(names, ", ")
}

func (s *scenario) name(hash mazzaroth.Hash) string {
	if name, ok := s.names[hash]; ok {
		return name
	}
	return s.kit.Name(hash)
}

func (s *scenario) list(blocks []mazzaroth.Hash) string {
	var names []string
	for _, hash := range blocks {
		names = append(names, s.name(hash))
	}
	return abridged(names)
}

// set lists blocks by name, where the engine lists them by hash.
func (s *scenario) set(blocks []mazzaroth.Hash) string {
	return s.list(slices.SortedFunc(slices.Values(blocks), func(a, b mazzaroth.Hash) int { return strings.Compare(s.name(a), s.name(b)) }))
}

// executed shows a block's transactions after it: + if accepted, and - if ignored.
func (s *scenario) executed(steps []mazzaroth.Executed) string {
	var names []string
	for _, x := range steps {
		var txs []string
		for i, id := range x.TxIDs {
			txs = append(txs, map[bool]string{true: "+", false: "-"}[x.Receipt.Accepted[i]]+s.name(id))
		}
		names = append(names, s.name(x.Block)+strings.TrimSuffix("("+strings.Join(txs, " ")+")", "()"))
	}
	return abridged(names)
}

// abridged joins names, and writes a1 a2 a3 as a1..a3.
func abridged(names []string) string {
	if len(names) == 0 {
		return "none"
	}
	var words []string
	for len(names) > 0 {
		prefix, first := numbered(names[0])
		run := 1
		for run < len(names) && names[run] == fmt.Sprint(prefix, first+run) {
			run++
		}
		if run < 3 {
			run, words = 1, append(words, names[0])
		} else {
			words = append(words, names[0]+".."+names[run-1])
		}
		names = names[run:]
	}
	return strings.Join(words, " ")
}
