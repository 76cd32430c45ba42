// SPDX-License-Identifier: MIT
pragma solidity 0.8.37;

/// Does to the state what the tests need done.
contract Probe {
    event Context(
        uint256 number, uint256 timestamp, uint256 prevrandao, address coinbase,
        uint256 basefee, uint256 blobbasefee, uint256 gaslimit, uint256 chainid
    );

    function store(uint256 slot, uint256 value) external {
        assembly { sstore(slot, value) }
    }

    function storeAndFail(uint256 slot, uint256 value) external {
        assembly { sstore(slot, value) }
        revert("asked to fail");
    }

    function spin() external {
        assembly { for {} 1 {} { sstore(0, add(sload(0), 1)) } }
    }

    /// Logs the block's context, and makes the state root depend on it.
    function observe(uint256 back) external {
        emit Context(
            block.number, block.timestamp, block.prevrandao, block.coinbase,
            block.basefee, block.blobbasefee, block.gaslimit, block.chainid
        );
        bytes32 seen = keccak256(abi.encode(
            block.number, block.timestamp, block.prevrandao, block.coinbase,
            block.basefee, block.blobbasefee, block.gaslimit, block.chainid,
            blockhash(back > block.number ? 0 : block.number - back)
        ));
        assembly { sstore(back, seen) }
    }

    function hashOf(uint256 number) external view returns (bytes32) {
        return blockhash(number);
    }

    /// Creates the salt's child, and if asked destroys it in the same transaction.
    function spawn(bytes32 salt, uint256 slot, bool destroy) external payable {
        Child child = new Child{salt: salt, value: msg.value}();
        child.store(slot, block.number);
        if (destroy) child.destroy(payable(msg.sender));
    }

    function childOf(bytes32 salt) public view returns (Child) {
        bytes32 code = keccak256(type(Child).creationCode);
        return Child(address(uint160(uint256(keccak256(abi.encodePacked(hex"ff", this, salt, code))))));
    }

    function destroy(bytes32 salt) external {
        childOf(salt).destroy(payable(msg.sender));
    }

    function fund(bytes32 salt) external payable {
        payable(address(childOf(salt))).transfer(msg.value);
    }
}

contract Child {
    constructor() payable {}

    function store(uint256 slot, uint256 value) external {
        assembly { sstore(slot, value) }
    }

    function destroy(address payable heir) external {
        selfdestruct(heir);
    }
}
