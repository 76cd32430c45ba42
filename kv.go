package mazzaroth

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"iter"
	"math"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/kv"
	"github.com/mazzaroth-go/mazzaroth/internal/ledger"
	"github.com/mazzaroth-go/mazzaroth/internal/signature"
	"github.com/mazzaroth-go/mazzaroth/internal/trie"
)

// KVRules are the rules of a chain whose state is keys and values. You write how to
// check one transaction and how to execute one, and [KVRules.NewMachine] supplies the
// rest of a [StateMachine]: the Merkle root, proofs, undo, records and snapshots.
// Tx is your type for a parsed transaction. docs/keyvalue.md is the guide.
//
// Only Check and Execute are required. Every rule must be deterministic, and keep
// nothing outside the state: no clock, no floats, no result that depends on the order
// of a map. Arguments are lent for the call. A rule's error that matches [ErrFault]
// means that this node has failed, and is no verdict. A panic reaches the caller. Either
// leaves the state as it was before the block.
type KVRules[Tx any] struct {
	// Check parses a transaction, and refuses one that is wrong whatever the state.
	// That makes its block invalid. It leaves signatures to [KVCheck.Open], which checks
	// those of a whole block together. Check runs again each time that the transaction is
	// executed or ranked, and may run at the same time as any rule, itself included.
	Check func(c *KVCheck, tx []byte) (Tx, error)

	// Execute carries out a transaction that passed Check. An error means that it does
	// not fit the state: it is ignored, and all that Execute wrote is taken back.
	// Parallel blocks often carry the same transaction, so guard against replay, as
	// with a nonce for each signer.
	Execute func(s *KVState, tx Tx) error

	// Genesis writes the first state, from [Params.Balances] say.
	Genesis func(s *KVState, params Params) error
	// BeginBlock and EndBlock run before and after the transactions of every block of
	// the order, merged and empty ones too: to pay the miner, or to let things expire.
	// An error is a fault that closes the engine, so no transaction must be able to cause one.
	BeginBlock, EndBlock func(s *KVState) error
	// CheckLimits refuses a block whose transactions, each sound, are too much together:
	// in gas, say. With Rank, state each one's part of the limit in [TxRank.Space].
	CheckLimits func(era int, txs []Tx) error

	// Rank makes the machine a [TxRanker], whose mempool goes by fee and nonce. Without
	// it, first come is first served. An error keeps the transaction out of the mempool,
	// and tells its sender why. Rank and the next two rules run outside any block: their
	// [KVState.Step] has the next Position, the Era and the Time of a recent block, and no
	// Miner. What they write is taken back.
	Rank func(s *KVState, tx Tx) (TxRank, error)
	// NextNonce goes with Rank; see [TxRanker]. Without it, every nonce must be 0.
	NextNonce func(s *KVState, sender Address) uint64
	// Relations goes with Rank; see [TxRelater]. Without it, every transaction counts as
	// one that others may yet spoil.
	Relations func(s *KVState, tx Tx) (TxRelations, error)
}

// A KVCheck is what [KVRules.Check] knows of a transaction besides its bytes.
type KVCheck struct {
	// Network is the [Params.ID].
	Network Hash
	// Era is that of the transaction's block; see [Params.Era].
	Era int
	// ParseOnly is set when the verdict comes from another call. Check must still refuse
	// what it cannot parse, but may skip costly checks, such as of a proof.
	ParseOnly bool

	tx     int
	claims []signature.Claim
	failed error
}

// Open reads a transaction, or a part of one, that is an encoded [Signed], and calls
// [KVCheck.Require] for it. The result points into data.
func (c *KVCheck) Open(purpose string, data []byte) (Signed, error) {
	signed, err := parseSigned(data)
	if err == nil {
		c.Require(purpose, signed)
	}
	return signed, err
}

// Require makes the transaction invalid unless signed passes [CheckSigned] for this
// network and purpose. That is found out after Check has returned, in a batch, so go
// on as if it were true, and leave signed unchanged.
func (c *KVCheck) Require(purpose string, signed Signed) {
	if c.ParseOnly || c.failed != nil {
		return
	}
	var claim signature.Claim
	claim, c.failed = new(signed).claim(c.Network, purpose, c.tx)
	c.claims = append(c.claims, claim)
}

// A KVState is the state as a rule sees it. Keys are 1 to 255 bytes of any kind, and values
// at most 16 MiB. A receipt holds the old value of each key that its block changed, so
// keep values small. Keys cannot be listed: to make a list, number its items.
//
// Reads and writes return no error. If one fails, as a write does for a key that is too long,
// the rule fails with that error whatever it returns. So a read that a store could not serve
// can never pass for an absent key.
type KVState struct {
	// Step is the block that is being executed.
	Step Step
	// Reward is what its miner has earned under [Params.Rewards]; pay it in EndBlock. All
	// rewards and [Params.Balances] together fit in 64 bits.
	Reward uint64

	state *kv.State
	tx    int
}

// Get returns a copy of the key's value, or nil if it has none.
func (s *KVState) Get(key string) []byte { return s.state.Get(key) }

// Set gives the key a copy of value. An empty value deletes the key.
func (s *KVState) Set(key string, value []byte) { s.state.Set(key, value) }

// Delete removes the key, if it is there.
func (s *KVState) Delete(key string) { s.state.Set(key, nil) }

// Number returns a value that is 8 bytes, big-endian, or 0 if the key has none.
// A value of another length fails the rule.
func (s *KVState) Number(key string) uint64 { return s.state.Number(key) }

// SetNumber gives the key a value for [KVState.Number]. Zero deletes the key.
func (s *KVState) SetNumber(key string, n uint64) { s.state.SetNumber(key, n) }

// Add raises the key's number. Past 64 bits it returns [ErrMisfit], and changes nothing.
func (s *KVState) Add(key string, amount uint64) error {
	n := s.Number(key)
	if n+amount < n {
		return fmt.Errorf("%w: %q holds %d, and has no room for %d more", ErrMisfit, []byte(key), n, amount)
	}
	s.SetNumber(key, n+amount)
	return nil
}

// Subtract lowers the key's number. Below zero it returns [ErrMisfit], and changes nothing.
func (s *KVState) Subtract(key string, amount uint64) error {
	n := s.Number(key)
	if n < amount {
		return fmt.Errorf("%w: %q holds %d, which is less than %d", ErrMisfit, []byte(key), n, amount)
	}
	s.SetNumber(key, n-amount)
	return nil
}

// Try calls do, and if that fails, takes back what it wrote and emitted and returns the
// error. With it, a transaction can pay its fee though its action fails.
func (s *KVState) Try(do func() error) error { return s.state.Try(do) }

// Emit leaves a copy of data, of at most 16 MiB, in the block's receipt, where
// [KVEvents] finds it. An ignored transaction leaves none.
func (s *KVState) Emit(data []byte) { s.state.Emit(s.tx, data) }

// A KVEvent is what a rule gave to [KVState.Emit].
type KVEvent struct {
	// Tx is the transaction's index in its block, or -1 for BeginBlock and EndBlock.
	Tx   int
	Data []byte
}

// KVEvents returns the events in a receipt of a [KV], in the order in which they were
// emitted. Another machine's receipt may give [ErrEncoding] or [ErrVersion].
func KVEvents(receipt Receipt) ([]KVEvent, error) {
	found, err := kv.Events(receipt.Data)
	var events []KVEvent
	for _, e := range found {
		events = append(events, KVEvent(e))
	}
	return events, err
}

// A KV is the machine that [KVRules.NewMachine] makes. [Engine.Value] and [Engine.ProveValue]
// read one key. To read more, assert this type in [Engine.ReadState] or [Engine.ReadStateAt].
// Only its checks are safe for concurrent use. Its reads return an error so that a later
// release may keep the state in the store; today it is in memory.
type KV interface {
	StateMachine
	// Get returns a copy of the key's value, or nil if it has none.
	Get(key string) ([]byte, error)
	// Prove returns the proof of the key's value, or of its absence, under the present root.
	Prove(key string) (KVProof, error)
	// Scan calls visit with each key that starts with prefix and a copy of its value, in
	// ascending order. An error from visit ends the scan and is returned. It takes time in
	// proportion to the whole state, and visit must not change that.
	Scan(prefix string, visit func(key string, value []byte) error) error

	// sealed leaves room for more methods.
	sealed()
}

// NewMachine returns a [KV] in the state of genesis; give this method to
// [Config.NewStateMachine]. It fails with [ErrConfig] if params are out of range, a
// required rule is missing, or Genesis fails.
func (r KVRules[Tx]) NewMachine(params Params) (StateMachine, error) {
	params, err := params.WithDefaults()
	switch {
	case err != nil:
		return nil, err
	case r.Check == nil || r.Execute == nil:
		return nil, fmt.Errorf("%w: KVRules need Check and Execute", ErrConfig)
	case r.Rank == nil && (r.NextNonce != nil || r.Relations != nil):
		return nil, fmt.Errorf("%w: NextNonce and Relations of KVRules need Rank", ErrConfig)
	}
	budget := uint64(math.MaxUint64)
	for _, balance := range params.Balances {
		budget -= balance
	}
	m := &kvMachine[Tx]{rules: r, network: params.id(), rewards: params.rewardSchedule(budget), state: kv.New(), next: Step{Position: 1}}
	if r.Genesis != nil {
		if err := m.state.Try(func() error { return r.Genesis(&KVState{state: m.state}, params) }); err != nil {
			return nil, fmt.Errorf("%w: Genesis: %w", ErrConfig, err)
		}
		m.state.Keep()
	}
	if r.Rank != nil {
		return kvRanker[Tx]{m}, nil
	}
	return m, nil
}

type kvMachine[Tx any] struct {
	rules   KVRules[Tx]
	network Hash
	rewards ledger.Schedule
	state   *kv.State
	// next is the step that ranks see. Its era is that of the last rank, since the mempool
	// asks for relations right after one.
	next Step
}

var _ interface {
	KV
	EraChecker
	LimitChecker
	TxRanker
	EraRanker
	TxRelater
} = kvRanker[[]byte]{}

func (m *kvMachine[Tx]) sealed() {}

func (m *kvMachine[Tx]) standAt(position, time uint64) { m.next.Position, m.next.Time = position, time }

func (m *kvMachine[Tx]) Check(txs [][]byte) error { return m.CheckEra(0, txs) }

func (m *kvMachine[Tx]) CheckEra(era int, txs [][]byte) error {
	c := &KVCheck{Network: m.network, Era: era}
	if err := m.checkAll(c, txs); err != nil {
		return err
	}
	if claim := signature.FirstFalse(c.claims); claim != nil {
		return fmt.Errorf("%w %d: %w", ErrTransaction, claim.Tx, falseClaim(claim))
	}
	return nil
}

func (m *kvMachine[Tx]) CheckLimits(era int, txs [][]byte) error {
	if m.rules.CheckLimits == nil {
		return nil
	}
	return m.checkAll(&KVCheck{Network: m.network, Era: era, ParseOnly: true}, txs)
}

// checkAll does all but the signatures, which it leaves in c.
func (m *kvMachine[Tx]) checkAll(c *KVCheck, txs [][]byte) error {
	var all []Tx
	for i, data := range txs {
		c.tx = i
		tx, err := m.rules.Check(c, data)
		if err = cmp.Or(err, c.failed); err != nil {
			return refusal(fmt.Sprintf(" %d", i), err)
		}
		if m.rules.CheckLimits != nil {
			all = append(all, tx)
		}
	}
	if len(all) == 0 {
		return nil
	}
	return refusal("s", m.rules.CheckLimits(c.Era, all))
}

// refusal makes a rule's error an ErrTransaction, unless it is nil or a fault.
func refusal(which string, err error) error {
	if err == nil || errors.Is(err, ErrFault) {
		return err
	}
	return fmt.Errorf("%w%s: %w", ErrTransaction, which, errs.Cause(err))
}

func (m *kvMachine[Tx]) Apply(step Step) (Receipt, error) {
	defer m.state.Discard()
	s := &KVState{Step: step, Reward: step.Share.Of(m.rewards.At(step.Position)), state: m.state}
	if err := s.runHook("BeginBlock", m.rules.BeginBlock); err != nil {
		return Receipt{}, err
	}
	c := &KVCheck{Network: m.network, Era: step.Era, ParseOnly: true}
	accepted := make([]bool, len(step.Transactions))
	for i, data := range step.Transactions {
		tx, err := m.rules.Check(c, data)
		if s.tx = i; err == nil {
			err = s.Try(func() error { return m.rules.Execute(s, tx) })
		}
		if accepted[i] = err == nil; errors.Is(err, ErrFault) {
			return Receipt{}, fmt.Errorf("transaction %d: %w", i, err)
		}
	}
	if err := s.runHook("EndBlock", m.rules.EndBlock); err != nil {
		return Receipt{}, err
	}
	m.standAt(step.Position+1, step.Time)
	return Receipt{Accepted: accepted, Data: m.state.Commit()}, nil
}

func (s *KVState) runHook(name string, hook func(*KVState) error) error {
	if hook == nil {
		return nil
	}
	s.tx = -1
	if err := s.Try(func() error { return hook(s) }); err != nil {
		return errs.AsFault(fmt.Errorf("%s: %w", name, err))
	}
	return nil
}

func (m *kvMachine[Tx]) Revert(step Step, receipt Receipt) error {
	err := m.state.Revert(receipt.Data)
	if err == nil {
		m.standAt(step.Position, step.Time)
	}
	return err
}

func (m *kvMachine[Tx]) Root() (Hash, error) { return m.state.Map.Root(), nil }

func (m *kvMachine[Tx]) Flush() ([]Record, error) { return trie.Flush[Record](m.state.Map), nil }

func (m *kvMachine[Tx]) Load(records iter.Seq[Record]) error {
	state, err := kv.Load(records)
	if err == nil {
		m.state = state
	}
	return err
}

func (m *kvMachine[Tx]) Get(key string) ([]byte, error) {
	return append([]byte(nil), m.state.Map.Get(key)...), nil
}

func (m *kvMachine[Tx]) Prove(key string) (KVProof, error) {
	return KVProof{m.state.Map.Prove(key)}, nil
}

func (m *kvMachine[Tx]) Scan(prefix string, visit func(key string, value []byte) error) error {
	for key, value := range m.state.Map.All(prefix) {
		if err := visit(string(key), bytes.Clone(value)); err != nil {
			return err
		}
	}
	return nil
}

// A kvRanker is a machine whose rules have a Rank. Any other must be no TxRanker, or its
// mempool would not keep transactions in the order in which they came.
type kvRanker[Tx any] struct{ *kvMachine[Tx] }

func (m kvRanker[Tx]) Rank(tx []byte) (TxRank, error) { return m.RankEra(0, tx) }

func (m kvRanker[Tx]) RankEra(era int, tx []byte) (TxRank, error) {
	return consult(m.kvMachine, era, tx, m.rules.Rank)
}

func (m kvRanker[Tx]) Relations(tx []byte) (TxRelations, error) {
	if m.rules.Relations == nil {
		return TxRelations{Conditional: true}, nil
	}
	return consult(m.kvMachine, m.next.Era, tx, m.rules.Relations)
}

func (m kvRanker[Tx]) NextNonce(sender Address) uint64 {
	if m.rules.NextNonce == nil {
		return 0
	}
	defer m.state.Discard()
	return m.rules.NextNonce(&KVState{Step: m.next, state: m.state}, sender)
}

// consult asks a rule about a transaction, and takes back what it writes.
func consult[Tx, Answer any](m *kvMachine[Tx], era int, data []byte, rule func(*KVState, Tx) (Answer, error)) (answer Answer, err error) {
	m.next.Era = era
	tx, err := m.rules.Check(&KVCheck{Network: m.network, Era: era, ParseOnly: true}, data)
	if err != nil {
		return answer, refusal("", err)
	}
	defer m.state.Discard()
	err = m.state.Try(func() (err error) {
		answer, err = rule(&KVState{Step: m.next, state: m.state}, tx)
		return err
	})
	return answer, err
}

// Value returns a key's value in the state of a block, or nil if it has none. Give it the
// hash of [Engine.Confirmed] for a value to act on, or of [Engine.Best] for the latest. It
// fails as [Engine.ReadStateAt] does, and with [ErrConfig] if the machine is no [KV].
func (e *Engine) Value(block Hash, key string) (value []byte, err error) {
	err = e.readKV(block, func(machine KV) (err error) {
		value, err = machine.Get(key)
		return err
	})
	return value, err
}

// ProveValue returns the proof of what [Engine.Value] returns, and fails as that does.
func (e *Engine) ProveValue(block Hash, key string) (proof KVProof, err error) {
	err = e.readKV(block, func(machine KV) (err error) {
		proof, err = machine.Prove(key)
		return err
	})
	return proof, err
}

func (e *Engine) readKV(block Hash, read func(KV) error) error {
	if _, ok := e.machine.(KV); !ok {
		return fmt.Errorf("%w: the state machine is no KV", ErrConfig)
	}
	return e.ReadStateAt(block, func(_ *Header, machine StateMachine) error { return read(machine.(KV)) })
}

// A KVProof shows what value a key has under the root of a [KV], or that it has none, to
// someone who holds only a header. It never changes once it is made, and is safe for
// concurrent use. The zero KVProof is that of an empty state.
type KVProof struct {
	path trie.MapProof
}

// Verify returns the value that the key has under root, which is a [Header.StateRoot] that
// the caller trusts. A key proved absent gives nil. If the proof shows neither, the error
// matches [ErrStateRoot].
func (p KVProof) Verify(root Hash, key string) ([]byte, error) {
	if reached, ok := p.path.Fold(key); !ok || reached != root {
		return nil, fmt.Errorf("%w: the proof does not lead from the key %.255q to %v", ErrStateRoot, key, root)
	}
	return bytes.Clone(p.path.Value), nil
}

// MarshalBinary returns the proof's one encoding: the value, and at most 8,260 bytes
// more. It never fails.
func (p KVProof) MarshalBinary() ([]byte, error) { return kv.EncodeProof(&p.path), nil }

// UnmarshalBinary reads what MarshalBinary wrote, and keeps no reference to data.
// On an error ([ErrEncoding], [ErrVersion], [ErrTooLarge]) p is unchanged.
func (p *KVProof) UnmarshalBinary(data []byte) error {
	path, err := kv.DecodeProof(data)
	if err == nil {
		p.path = path
	}
	return err
}

// MarshalText returns the binary encoding as hex digits. It never fails.
func (p KVProof) MarshalText() ([]byte, error) {
	return hex.AppendEncode(nil, kv.EncodeProof(&p.path)), nil
}

// UnmarshalText reads what MarshalText wrote, and fails as UnmarshalBinary does.
func (p *KVProof) UnmarshalText(text []byte) error {
	if len(text) > 2*kv.MaxProof {
		return fmt.Errorf("%w: proof of %d digits, the limit is %d", ErrTooLarge, len(text), 2*kv.MaxProof)
	}
	encoded, err := hex.AppendDecode(nil, text)
	if err != nil {
		return fmt.Errorf("%w: proof: %w", ErrEncoding, err)
	}
	return p.UnmarshalBinary(encoded)
}
