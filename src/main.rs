fn main() -> std::process::ExitCode {
    pausegate::cli::main()
}
